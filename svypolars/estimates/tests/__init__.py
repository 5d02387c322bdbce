"""Tests about means and tables."""

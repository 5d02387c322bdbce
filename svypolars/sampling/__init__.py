"""Frames and selection, for drawing a sample."""

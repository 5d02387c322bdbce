"""Benchmarks, run by hand. See docs/performance.md."""

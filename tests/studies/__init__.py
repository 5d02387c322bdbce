"""Simulation studies, run by hand. See docs/choosing-a-test.md and docs/simulations.md."""

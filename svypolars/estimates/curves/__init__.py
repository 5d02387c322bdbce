"""Times to an event, and survival curves."""

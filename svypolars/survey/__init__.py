"""A design's description, and the same with its units read and its weights solved."""

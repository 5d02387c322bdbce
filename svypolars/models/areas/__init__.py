"""Small-area estimates from an area-level model (Fay and Herriot 1979)."""

"""What only the Polars engine needs."""

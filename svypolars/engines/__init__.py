"""The only code that knows Polars plans, DuckDB or Spark."""

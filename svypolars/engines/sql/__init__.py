"""The engines that speak SQL: DuckDB and Spark."""

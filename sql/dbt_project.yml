# This folder is a dbt package. Each numbered file is plain SQL to DuckDB, and to dbt one macro, by two of its comments.
name: svypolars
config-version: 2
require-dbt-version: ">=1.11.0"
macro-paths: ["."]
on-run-start: "{{ svypolars.install() }}"

"""The `svypolars` command and its job files."""

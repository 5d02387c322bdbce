"""Row values, the matrices that hold them, and their totals by unit."""

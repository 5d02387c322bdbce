"""Banner tables: questions down the side, against the groups of many columns."""

"""A table and a formula to a panel."""

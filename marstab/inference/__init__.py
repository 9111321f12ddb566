"""Everything that is done with a fitted model."""

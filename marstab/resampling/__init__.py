"""Series simulated from a fit and fitted again: intervals, and tests by simulation."""

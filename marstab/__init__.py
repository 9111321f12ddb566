"""Species interactions and community stability from time series."""

__version__ = "0.1.0"

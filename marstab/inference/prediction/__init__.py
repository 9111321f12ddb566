"""Predictions, simulated paths, and a fit on other rows."""

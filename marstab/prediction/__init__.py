"""Predictions, forecasts and simulated paths."""

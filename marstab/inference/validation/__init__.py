"""Scoring forecasts of rows that a fit has not seen, and setting models side by side."""

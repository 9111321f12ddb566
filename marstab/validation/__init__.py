"""Scores of forecasts of rows that a fit has not seen, and comparisons of models."""

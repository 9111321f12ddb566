"""Least squares, for models in which each row is a regression on those before."""

"""Checks of whether a model fits its data."""

"""A model at its estimates, with their errors and what the user must be told."""

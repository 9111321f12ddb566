"""Batched least squares, the state-space form, the score and the optimiser."""

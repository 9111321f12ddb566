"""Partial pooling, for models in which each site has its own B."""

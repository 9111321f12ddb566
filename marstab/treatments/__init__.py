"""Treatments, the environment and trends as results."""

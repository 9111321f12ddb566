"""Scenarios, risks and sources of variation."""

"""Tests of a fit that need no simulation."""

"""The answer, in sentences."""

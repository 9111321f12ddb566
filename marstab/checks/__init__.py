"""What may be wrong with a fit, and which of its claims hold under other models."""

"""Keywords and constraints to the parts of a model, and its parameter vector."""

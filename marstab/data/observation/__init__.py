"""The left side of a model: what was sampled, how, and when each species was there."""

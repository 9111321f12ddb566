"""Maximum likelihood by numerical optimisation, for any model."""

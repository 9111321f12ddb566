"""The likelihood, the smoother and the simulator of a specification at given parameters."""

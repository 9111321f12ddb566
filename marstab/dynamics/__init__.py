"""Mathematics of a given system, on stacks of matrices ``(..., p, p)``."""

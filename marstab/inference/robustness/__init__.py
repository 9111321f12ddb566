"""Would another explanation do? Checks of what a model leaves out, and what survives them."""

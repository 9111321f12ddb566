"""The constraints and the keywords for Q and R, as patterns of cells."""

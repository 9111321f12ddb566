"""The questions that can be put to a fit, a folder for each."""

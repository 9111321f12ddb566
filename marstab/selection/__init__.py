"""The search for the models that the data support."""

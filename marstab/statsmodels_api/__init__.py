"""What the model and its results owe to statsmodels' interface."""

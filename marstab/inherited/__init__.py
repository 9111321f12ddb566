"""What the model and its results offer because they are statsmodels' classes."""

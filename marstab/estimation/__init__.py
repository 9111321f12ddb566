"""From a specification and its data to estimates and their covariance."""

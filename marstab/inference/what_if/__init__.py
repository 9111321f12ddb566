"""A manager's questions of a fit: scenarios, keystones, the portfolio, variance and risk."""

"""The one estimator, simulator and smoother, and the numerical work behind them."""

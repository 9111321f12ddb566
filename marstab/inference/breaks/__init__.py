"""When did the community change? The search for breaks, and its results."""

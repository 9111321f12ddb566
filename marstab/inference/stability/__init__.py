"""Stability at other values of the moderators, in moving windows, and under other errors."""

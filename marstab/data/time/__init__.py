"""Each row's time, segment and group, and the grid of steps that they make."""

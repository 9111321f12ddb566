"""Example data: simulated lakes, and real series fetched on first use."""

from marstab.datasets._fetched import isle_royale, lake_washington, west_long_lake
from marstab.datasets._simulated import simulated_lakes

__all__ = ["isle_royale", "lake_washington", "simulated_lakes", "west_long_lake"]

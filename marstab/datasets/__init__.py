"""Example data: two real experiments, simulated lakes, and real series fetched on first use."""

from marstab.datasets._fetched import isle_royale, lake_washington, west_long_lake
from marstab.datasets._shipped import aphid_cages, portal_rodents
from marstab.datasets._simulated import simulated_lakes

__all__ = [
    "aphid_cages",
    "isle_royale",
    "lake_washington",
    "portal_rodents",
    "simulated_lakes",
    "west_long_lake",
]

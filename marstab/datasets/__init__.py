"""Example data: hares and lynx, simulated lakes, and real series that are fetched on first use."""

from marstab.datasets._fetched import (
    aphid_cages,
    isle_royale,
    lake_washington,
    portal_rodents,
    west_long_lake,
)
from marstab.datasets._pelts import hare_lynx
from marstab.datasets._simulated import simulated_lakes

__all__ = [
    "aphid_cages",
    "hare_lynx",
    "isle_royale",
    "lake_washington",
    "portal_rodents",
    "simulated_lakes",
    "west_long_lake",
]

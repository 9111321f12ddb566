"""The distributions of a sample, given the state. A new one is a file, and a line here."""

from marstab.families.censored import Censored
from marstab.families.counts import Binomial, NegativeBinomial, Poisson
from marstab.families.family import Family
from marstab.families.tweedie import Tweedie

NORMAL, CENSORED = Family(), Censored()

# The values of the keyword `family`.
FAMILIES: dict[str, Family] = {
    "normal": NORMAL,
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "binomial": Binomial(),
    "tweedie": Tweedie(),
}

# Every survey has this many cells for its family's parameters.
MOST_PARAMETERS = max(len(family.parameters) for family in FAMILIES.values())

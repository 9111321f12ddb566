"""Three simulated lakes, with the coefficients of Ives et al. (2003, table 1)."""

import numpy as np
import pandas as pd

from marstab._base import FloatArray, Seed, check_count
from marstab.community import Community

SPECIES = ["large", "small", "daphnia", "non_daphnia"]
B = {
    "Paul": [[0.5, 0, 0, 0], [0, 0.61, -0.019, 0], [0, 0, 0.76, 0], [0, 0.1, 0, 0.56]],
    "Peter": [[0.5, 0, 0, 0], [-0.077, 0.61, -0.019, 0], [0, 0.33, 0.95, 0], [0, 0.1, 0, 0.56]],
    "West Long": [[0.5, -0.36, 0, 0], [0, 0.072, -0.019, -0.1], [0, 0, 0.76, 0], [0, 0.1, 0, 0.56]],
}
C = np.array([[0.19, 0], [0.31, 0], [0, -0.14], [0, -0.047]])  # nutrient, log fish

# The table gives no variances or means. These are our choices, of a like size.
_VARIANCES = {
    "Paul": [0.3, 0.1, 1.2, 0.2],
    "Peter": [0.8, 0.3, 1.2, 0.4],
    "West Long": [0.8, 0.3, 0.6, 0.4],
}
_LOG_FISH = {"Paul": (5.0, 0.5), "Peter": (10.0, 0.6), "West Long": (7.5, 1.5)}  # mean, sd
_MEAN = np.array([0.5, 1.2, 0.5, 1.0])

# The study's calendar: day of the first visit, weekly visits, and nutrients added.
_SUMMERS = [
    (192, 9, 0.1),
    (140, 17, 0.1),
    (138, 17, 1.5),
    (137, 17, 0.8),
    (143, 16, 0.4),
    (150, 15, 3.3),
]
_MOST_YEARS = 250


def _community(lake: str, typical: FloatArray) -> Community:
    A = _MEAN - np.array(B[lake]) @ _MEAN - C @ typical
    return Community(B[lake], _VARIANCES[lake], A, C, species=SPECIES)


def simulated_lakes(*, years: int = 6, rng: Seed = 0) -> pd.DataFrame:
    """Simulated plankton in a reference lake and two manipulated ones.

    These are not observations. They are drawn from the interactions and covariate
    effects that Ives et al. (2003, table 1) estimated for Paul, Peter and West
    Long lakes, on that study's summer calendar, with no observation error. The
    variances, the means and the fish are made up.

    Parameters
    ----------
    years : int
        Summers from 1991 on; the six of the study repeat.
    rng : int or Generator
        Seed.

    Returns
    -------
    DataFrame
        ``lake``, ``year``, ``date``; biomass of ``large`` and ``small``
        phytoplankton, ``daphnia`` and ``non_daphnia``; ``nutrient`` and ``fish``.

    Examples
    --------
    >>> simulated_lakes().shape
    (273, 9)
    """
    if check_count("years", years) > _MOST_YEARS:
        raise ValueError(f"years may be at most {_MOST_YEARS}.")
    generator, parts = np.random.default_rng(rng), []
    for lake, (fish, spread) in _LOG_FISH.items():
        community = _community(lake, np.array([0.1 if lake == "Paul" else 1.0, fish]))
        for year in range(1991, 1991 + years):
            day, visits, nutrient = _SUMMERS[(year - 1991) % len(_SUMMERS)]
            first = pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day - 1)
            log_fish = np.linspace(
                generator.normal(fish, spread), generator.normal(fish, spread), visits
            )
            added = np.full(visits, 0.1 if lake == "Paul" else nutrient)
            covariates = np.column_stack([added, log_fish])
            # Spring starts near the lake's long-run mean, whatever that year brings.
            start = _MEAN + generator.normal(size=4) * np.sqrt(_VARIANCES[lake])
            logs = community.simulate(visits, covariates=covariates, x0=start, rng=generator)
            keys = {
                "lake": lake,
                "year": year,
                "date": pd.date_range(first, periods=visits, freq="7D"),
            }
            rest = {"nutrient": added, "fish": np.exp(log_fish)}
            parts.append(pd.DataFrame(keys | dict(np.exp(logs).items()) | rest))
    lakes = pd.concat(parts, ignore_index=True)
    lakes.attrs["source"] = "Simulated from Ives et al. (2003), table 1. Not observations."
    return lakes

"""`compare`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from marstab._base import Seed, unknown
from marstab._findings import warned
from marstab.resampling.runner import Runner
from marstab.results import MAR1Results
from marstab.validation import comparison
from marstab.validation.folds import USUAL_FOLDS

_SETTINGS = {"horizon": 1, "initial": None, "folds": USUAL_FOLDS, "by": "time", "starts": 1}


def compare(
    fits: Mapping[str, MAR1Results],
    validate: bool | Mapping[str, Any] = False,
    *,
    ic: str = "aic",
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Set fits of the same data side by side.

    Fits that differ in which first rows they take as given are refitted on the rows that all
    count, with the conditional start. Fits of any other different data are refused.

    Parameters
    ----------
    fits : mapping of str to MAR1Results
    validate : bool or mapping
        Add each model's scores from `MAR1.cross_validate`; a mapping has keywords for it.
    ic : {"aic", "aicc", "bic"}
        The criterion that orders and weights the fits.
    rng, n_jobs, progress
        As for `MAR1.cross_validate`.

    Returns
    -------
    DataFrame
        A row for each fit, best first: ``llf``, ``n_params``, the criteria, ``delta`` and
        ``weight``. Scores' differences are from the first row. ``attrs["notes"]`` says
        which fits were refitted. Fits with different ``states`` are also ranked under the other
        of the conditional and the estimated start, and ``delta_estimated`` or
        ``delta_conditional`` shows that ranking if it differs.

    Examples
    --------
    >>> from marstab import MAR1, Community
    >>> x = Community([[0.6, 0.3], [-0.3, 0.5]], Q=0.1).simulate(100, rng=0)
    >>> fits = {"alone": MAR1(x, B="diagonal").fit(), "linked": MAR1(x).fit()}
    >>> compare(fits)["weight"].round(2).to_dict()
    {'linked': 1.0, 'alone': 0.0}
    """
    if not (
        isinstance(fits, Mapping)
        and fits
        and all(isinstance(x, MAR1Results) for x in fits.values())
    ):
        raise TypeError('compare takes fitted results by name, as in {"free": model.fit()}.')
    given = validate if isinstance(validate, Mapping) else {}
    for name in given.keys() - _SETTINGS.keys():
        raise TypeError(unknown("keyword", name, _SETTINGS, " in validate"))
    settings = _SETTINGS | dict(given) if validate or validate == {} else None
    run = Runner.of(0 if rng is None else rng, n_jobs, progress)
    fitted = {name: results._fitted for name, results in fits.items()}
    return warned(comparison.compare(fitted, ic, settings, run))

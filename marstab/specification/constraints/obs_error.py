"""The keywords for observation error, as the pattern of R.

R has a row for each survey at each level of `obs_error_by`, and then for each latent covariate.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from marstab._advice import Keyword, Refused
from marstab._base import FloatArray, is_number
from marstab.data.observation.surveys import Surveys
from marstab.specification.constraints import variances
from marstab.specification.constraints.names import Names
from marstab.specification.constraints.variances import Pattern
from marstab.specification.options import LatentCovariate, Options


def _all_raw(keyword: str, surveys: Surveys) -> Refused:
    problem = (
        f"{keyword} is for species on the log scale, and these are all counts or biomass, whose "
        "family gives their error. Leave it out."
    )
    has_dispersion = all(family.parameters or family.link != "log" for family in surveys.families)
    way = f"If they vary more than it allows, pass {Keyword('family', 'negbin')}."
    return Refused(problem, [], "" if has_dispersion else way)


def _with_counts_exact(
    given: Mapping[Any, Any], keyword: str, surveys: Surveys, names: Names
) -> Any:
    """A mapping in which the counts that it says nothing of have 0."""
    named = set(names.affected(list(given), f" in {keyword}"))
    rest = [name for j, name in enumerate(surveys.names) if surveys.are_raw[j] and j not in named]
    return {**given, **dict.fromkeys(rest, 0)}


def _by_survey(given: Any, surveys: Surveys, names: Names) -> Pattern:
    """Counts get a normal error too only where a mapping names them."""
    if isinstance(given, Mapping | pd.Series):
        given = _with_counts_exact(dict(given), "obs_error", surveys, names)
        return variances.observation_pattern(given, names)
    logged = ~surveys.are_raw
    if given is None or logged.all():
        return variances.observation_pattern(given, names)
    if not logged.any():
        raise _all_raw("obs_error", surveys)
    some = replace(names, species=list(compress(names.species, logged)), guilds={})
    part, whole = (variances.observation_pattern(*x) for x in ((given, some), (None, names)))
    cells = np.ix_(logged, logged)
    whole.label[cells], whole.value[cells] = part.label, part.value
    return whole._replace(names=part.names)


def pattern(
    options: Options, surveys: Surveys, names: Names, latent: Mapping[str, LatentCovariate]
) -> Pattern:
    """The pattern of R. `names` are those of the surveys."""
    given, levels = options.obs_error, surveys.error_levels
    if levels and surveys.are_raw.all() and given is None:
        raise _all_raw("obs_error_by", surveys)
    parts = [_by_survey("diagonal" if levels and given is None else given, surveys, names)]
    if levels:
        if not parts[0].names:
            raise ValueError(
                "obs_error_by gives each level its own estimated variance, and obs_error "
                "estimates none. For known variances, pass a column of them as "
                f"{Keyword('obs_variance')}."
            )
        parts = [
            parts[0]._replace(names=[f"{name[:-1]},{level}]" for name in parts[0].names])
            for level in levels
        ]
    own = [name if x.obs_error == "estimated" else x.obs_error or 0.0 for name, x in latent.items()]
    return variances.beside(*parts, variances.diagonal("R", own))


def ratios(
    options: Options, surveys: Surveys, names: Names, latent: Mapping[str, LatentCovariate]
) -> FloatArray:
    """For `obs_ratio`: each error's variance over that of its variable's noise."""
    ratio = options.obs_ratio
    known = options.obs_error is not None or any(x.obs_error is not None for x in latent.values())
    if known or surveys.error_levels:
        raise ValueError(
            "obs_ratio sets the observation error of every species and latent covariate, so it "
            "cannot be combined with an obs_error or obs_error_by. Keep one."
        )
    if isinstance(ratio, Mapping):
        own = {name: value for name, value in ratio.items() if name not in latent}
        own = _with_counts_exact(own, "obs_ratio", surveys, names)
        found: list[Any] = [*variances.by_species("obs_ratio", own, names), *map(ratio.get, latent)]
    elif surveys.are_raw.all() and not latent:
        raise _all_raw("obs_ratio", surveys)
    else:
        found = [0 if is_raw else ratio for is_raw in surveys.are_raw] + [ratio] * len(latent)
    if not all(is_number(value) and 0 <= value < np.inf for value in found):
        raise ValueError(
            "obs_ratio must be a number, zero or more, or a mapping with one for each "
            f"species and latent covariate, not {ratio!r}."
        )
    return np.array(found, dtype=float)

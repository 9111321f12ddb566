"""The pairs of options that are refused. docs/limits.md has the same reasons."""

from collections.abc import Mapping

from marstab.data.source import Source
from marstab.specification.options import Options

_NO_STEP = "Continuous time has no step"
_REFUSED = {
    ("continuous", "lags"): f"{_NO_STEP} to count delays in.",
    ("continuous", "latent"): f"{_NO_STEP} for an ARIMA process to take.",
    ("continuous", "moderators"): "Every row would need its own matrix exponential.",
    ("continuous", "present"): "The moment of an arrival between two visits is not known.",
    ("continuous", "random"): "The intercepts' effect would differ with every interval.",
    ("continuous", "shrink"): "The ridge's strength is that of effects in one step.",
    ("lags", "latent"): "Each has its own form of the state, and the two are not joined.",
    ("moderators", "latent"): "Each has its own form of the state, and the two are not joined.",
    ("present", "latent"): "Each has its own form of the state, and the two are not joined.",
    ("present", "lags"): "A species that has just arrived has no past.",
    ("present", "moderators"): "An absence would shift every moderator's effect too.",
    ("present", "random"): "An absence would shift every unit's intercept differently.",
    ("moderators", "shrink"): "The prior would depend on where each moderator's zero lies.",
    ("moderators", "stationary random"): "A unit has no one mean to start from.",
}


def check_pairs(source: Source, options: Options) -> None:
    given, lags = source.measurement, options.lags
    used = {
        "continuous": options.continuous,
        "lags": any(x != 1 for x in lags.values()) if isinstance(lags, Mapping) else lags != 1,
        "latent": options.latent,
        "moderators": given.moderators,
        "present": given.present,
        "random": given.random,
        "stationary random": given.random and options.start == "stationary",
        "shrink": options.shrink,
    }
    for (one, other), reason in _REFUSED.items():
        if used[one] and used[other]:
            other = other.replace("stationary random", "random under a stationary start")
            raise ValueError(f"{one} cannot be combined with {other}. {reason} Leave one out.")

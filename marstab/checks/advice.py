"""What a flagged check of the residuals means, and what to try."""

from collections.abc import Callable

from marstab._findings import Finding, Keyword, Remedy, passing
from marstab.fit.fitted import Fitted
from marstab.specification import remedies


def _unless_modelled_error(fitted: Fitted) -> list[Remedy]:
    """Observation error as a remedy, for a model that takes its samples as exact."""
    return [passing(obs_error="diagonal")] if fitted.spec.observation.is_exact else []


def _serial_correlation(fitted: Fitted, where: str) -> Finding:
    return Finding(
        "serial_correlation",
        f"Residuals are autocorrelated for {where}.",
        _unless_modelled_error(fitted),
        "Harmonics for the season, or another covariate, may explain it.",
    )


def _second_lag(fitted: Fitted, where: str) -> Finding:
    lags = fitted.panel.regressors.order + 1
    return Finding(
        "second_lag",
        f"Abundances {'two' if lags == 2 else lags} steps back help to predict {where}.",
        [passing(lags=lags), *_unless_modelled_error(fitted)],
        "A longer step may help." if fitted.panel.interval is None else "",
    )


def _segment_means(fitted: Fitted, where: str) -> Finding:
    source = fitted.definition.source
    column, outer = source.key_columns.get("segment"), source.measurement.random_levels
    within = f" within each {outer[-1]}" if outer else ""
    return Finding(
        "segment_means",
        f"The segments differ in their means{within} for {where}. Pooling them is taken for a slow "
        "return, and understates stability.",
        [passing(random=[*outer, column] if outer else column)] if column else [],
        "" if column else f"Pass their labels as {Keyword('random')}.",
    )


def _shared_times(fitted: Fitted, where: str) -> Finding:
    replaces = f"{Keyword('time_effects', True)} replaces any covariate that all segments share."
    return Finding(
        "shared_times",
        f"The segments' residuals move together for {where}: they share their good and bad times. "
        "Counted as independent, they invent links and make intervals too narrow.",
        [passing(time_effects=True)],
        replaces if fitted.panel.is_exog.any() else "",
    )


def _segment_B(fitted: Fitted, where: str) -> Finding:
    source = fitted.definition.source
    column = [source.key_columns.get("segment"), *source.measurement.random_levels][-1]
    return Finding(
        "segment_B",
        f"The segments differ in B, in the effects on {where}. With one B for them all, links, "
        "treatments and gradients are tested as if each row were a replicate.",
        [passing(random_B=column)] if column else [],
        "" if column else f"Pass their labels as {Keyword('random_B')}.",
    )


def _overdispersion(fitted: Fitted, where: str) -> Finding:
    families = set(fitted.panel.surveys.families)
    are_poisson = {family.title for family in families} == {"Poisson"}
    way = f"A word for the species in {Keyword('obs_error')} gives it an error of its own."
    return Finding(
        "overdispersion",
        f"The counts of {where} vary more than their family allows. That is taken for process "
        "noise, and overstates stability.",
        [passing(family="negbin")] if are_poisson else [],
        "" if are_poisson else way,
    )


# By the name of its table in `Diagnostics`. A sentence has a place for where the check failed.
CHECKS: dict[str, str | Callable[[Fitted, str], Finding]] = {
    "shared_times": _shared_times,
    "segment_B": _segment_B,
    "serial_correlation": _serial_correlation,
    "second_lag": _second_lag,
    "segment_means": _segment_means,
    "curvature": "The response is curved for {}. Try another transform or a squared "
    "covariate; a linear B then holds only near the mean.",
    "normality": "Residuals are not normal for {}. Check what was done with zeros, and "
    "trust the bootstrap more than the standard errors.",
    "overdispersion": _overdispersion,
    "excess_zeros": "There are more zeros than expected of {}. Check that each is a sample in "
    "which none was found, and not a visit that was missed; or try a covariate for the season.",
    "outliers": "There are outliers: {}. Check those samples, or give each a pulse term in the "
    "formula.",
}

# The checks that bear on what counts as a replicate, and what a claim must then admit.
OF_REPLICATES = {
    "shared_times": "move together",
    "segment_B": "differ in B",
    "segment_means": "differ in their means",
}


def about(fitted: Fitted, check: str, where: str) -> Finding:
    """The finding of a check that was flagged for the species `where`."""
    advice = CHECKS[check]
    if isinstance(advice, str):
        return Finding(check, advice.format(where))
    return remedies.usable(fitted.definition, advice(fitted, where))

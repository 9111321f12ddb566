"""What cannot go together, and why. Whatever is not in `REFUSALS` is allowed.

docs/refresh.py writes the table of docs/limits.md from this one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from marstab._findings import Either, Finding, Refused
from marstab.specification.specification import Specification

FORECAST_ERRORS = "score_obs, a complex step or a cov_type other than approx"
_NOT_NORMAL = "counts, biomass or censored values"
_SAMPLING = "states, obs_formula, obs_error_by, obs_variance or obs_cv"

# What a model can have, under the words by which messages call it.
FEATURES: dict[str, Callable[[Specification], object]] = {
    "lags": lambda spec: spec.panel.regressors.order > 1,
    "continuous": lambda spec: spec.panel.interval is not None,
    "random": lambda spec: spec.panel.clusters is not None,
    "random_B": lambda spec: spec.panel.sites is not None,
    "shrink": lambda spec: spec.penalty is not None,
    "present": lambda spec: spec.panel.present is not None,
    "time_effects": lambda spec: spec.panel.times is not None,
    "time effects that groups share": lambda spec: spec.panel.times and spec.panel.group_rows[1:],
    "noise_scale": lambda spec: spec.panel.noise_scale is not None,
    "factors": lambda spec: spec.panel.n_factors,
    "breaks": lambda spec: spec.panel.regimes,
    "latent": lambda spec: spec.panel.latent.any(),
    _NOT_NORMAL: lambda spec: not spec.panel.surveys.are_normal,
    _SAMPLING: lambda spec: (
        not spec.panel.surveys.are_the_species
        or any(part is not None for part in spec.panel.conditions)
    ),
    "moderators": lambda spec: spec.panel.moderators.size,
    "a latent covariate among them": lambda spec: spec.panel.latent[spec.panel.moderators].any(),
    "one of them in the observation equation": lambda spec: np.any(
        ~spec.panel.in_state[spec.panel.moderators]
    ),
    "a differenced latent covariate": lambda spec: any(d for _, d, _ in spec.panel.arima_orders),
    "covariates in the observation equation": lambda spec: not spec.panel.in_state.all(),
    "a Q with only some entries fixed": lambda spec: spec.structure.partly_fixed_Q,
    "random intercepts given the first rows": lambda spec: spec.structure.nonzero.G.any(),
    "a model that is no regression": lambda spec: not spec.is_regression,
    'initialization="estimated"': lambda spec: spec.choices.start == "estimated",
    'initialization="stationary"': lambda spec: spec.choices.start == "stationary",
}


class Refusal(NamedTuple):
    """`what` is a feature or a use of a model. It cannot go with any of the `features`."""

    what: str
    features: tuple[str, ...]
    reason: str
    remedy: str | Either


_LEAVE = "Leave one out."
_CONDITIONAL = Either('Pass initialization="conditional".', "Pass --initialization conditional.")
_FIT = Either("Use fit().", "Leave out --cls.")
_NO_MAXIMUM = "A shrunk fit is not the likelihood's maximum, so its level would be wrong."
_READ_LINKS = "Read links(), set models side by side with marstab.compare, or leave shrink out."
_QUASI = "The likelihood takes each label's own B as given, so it cannot rank models."
_WHOLE_STEPS = "It rests on least squares between whole steps."
_REACTIVITY = "Use the bootstrap's interval for a measure of reactivity."

REFUSALS = (
    Refusal("continuous", ("lags", "latent"), "Continuous time has no step to count in.", _LEAVE),
    Refusal(
        "continuous",
        ("present",),
        "The moment of an arrival between two visits is not known.",
        _LEAVE,
    ),
    Refusal("present", ("lags",), "A species that has just arrived has no past.", _LEAVE),
    Refusal(
        "moderators",
        ("a latent covariate among them",),
        "A product of two hidden states is not normal.",
        "Leave it out of latent.",
    ),
    Refusal(
        "moderators",
        ("one of them in the observation equation",),
        "A moderator acts on the state.",
        "Leave it out of covariates_in.",
    ),
    Refusal(
        'initialization="stationary"',
        ("a differenced latent covariate",),
        "It has no stationary distribution.",
        _CONDITIONAL,
    ),
    Refusal(
        'initialization="stationary"',
        ("time_effects",),
        "The segments' first states share the earlier times too, and so are not independent.",
        _CONDITIONAL,
    ),
    Refusal(
        "fit_cls",
        (_NOT_NORMAL, _SAMPLING, "covariates in the observation equation"),
        "It takes each value as the state itself.",
        _FIT,
    ),
    Refusal("fit_cls", ("random", "present", "continuous"), _WHOLE_STEPS, _FIT),
    Refusal(
        "fit_cls",
        ("shrink", "noise_scale", "factors", "a Q with only some entries fixed"),
        "Plain least squares cannot give that estimate.",
        _FIT,
    ),
    Refusal("select", ("present", "continuous"), _WHOLE_STEPS, "Leave it out, and read the links."),
    Refusal(
        "select",
        ("shrink",),
        "They are two answers to one question.",
        "Leave shrink out, or keep it and read the fit's links.",
    ),
    Refusal("profile", ("shrink",), _NO_MAXIMUM, _READ_LINKS),
    Refusal("compare_lr_test", ("shrink",), _NO_MAXIMUM, _READ_LINKS),
    Refusal("test_causality", ("shrink",), _NO_MAXIMUM, _READ_LINKS),
    Refusal(
        "test_reactivity",
        ("shrink",),
        "A shrunk B is too small by an amount that depends on the true one.",
        _REACTIVITY,
    ),
    Refusal(
        "test_reactivity",
        ("lags", "continuous"),
        "Its null is the nearest B of one step, which these have no parameters for.",
        _REACTIVITY,
    ),
    Refusal(
        "test_reactivity",
        ("time effects that groups share",),
        "It tests each group by itself, and these join them.",
        _REACTIVITY,
    ),
    Refusal(
        "rolling",
        ("time_effects",),
        "It fits each group by itself, on a few times, which leaves little to tell plots apart.",
        "Fit the periods one by one.",
    ),
    Refusal("random_B", ("breaks",), "A label's B is drawn around one mean.", _LEAVE),
    Refusal("rolling", ("breaks",), "They are two answers to one question.", _LEAVE),
    Refusal(
        "select",
        ("breaks",),
        "Its search takes each group's rows as a sample of their own.",
        "Read links() and group_differences().",
    ),
    Refusal(
        "test_reactivity",
        ("breaks",),
        "It tests each group by itself, and one regime leads into the next.",
        _REACTIVITY,
    ),
    Refusal(
        'by="time"',
        ("breaks",),
        "The past holds no estimate of a later regime.",
        "Validate one regime's rows, or by segments.",
    ),
    Refusal("random_B", ("shrink",), "They are two priors for the same effects.", _LEAVE),
    *(
        Refusal(use, ("random_B",), _QUASI, "Read links() and group_differences(), or validate.")
        for use in (
            *("select", "compare", "compare_lr_test", "profile"),
            *("test_reactivity", "find_breaks"),
        )
    ),
    Refusal("test_causality", ("random_B",), "Its F counts rows, and not labels.", "Read links()."),
    Refusal("cov_type", ("random_B",), "The others count rows, and not labels.", "Leave it out."),
    Refusal(
        "rolling",
        ("random_B",),
        "A window has too few rows to tell one label's B from another's.",
        "Fit the periods one by one.",
    ),
    Refusal("cov_type", ("shrink",), "The errors are those of the posterior.", "Leave it out."),
    Refusal(
        FORECAST_ERRORS,
        (_NOT_NORMAL,),
        "Such samples have no normal forecast errors.",
        'Use cov_type="approx" and score(), and the residuals of diagnostics().',
    ),
    Refusal(
        "news",
        (_NOT_NORMAL,),
        "A change is then no sum over the new values.",
        "Compare the two forecasts themselves.",
    ),
    Refusal(
        'kind="residual"',
        ("a model that is no regression",),
        "Residuals are the process noise only if the samples are the state itself.",
        'Use kind="parametric".',
    ),
    Refusal(
        'start="stationary"',
        ("random intercepts given the first rows",),
        "Those intercepts have no meaning without the first rows.",
        'Use start="observed", or fit with initialization="stationary".',
    ),
    Refusal(
        "rolling",
        ('initialization="estimated"',),
        "Each window has its own first row.",
        _CONDITIONAL,
    ),
    Refusal(
        'by="segments"',
        ('initialization="estimated"',),
        "A new segment has no estimated first state.",
        _CONDITIONAL,
    ),
)


def _refusal(spec: Specification, what: str) -> Finding | None:
    rules = [rule for rule in REFUSALS if rule.what == what]
    assert rules, f"{what} is not in the table."
    for rule in rules:
        for feature in rule.features:
            if FEATURES[feature](spec):
                message = f"{what} cannot be combined with {feature}. {rule.reason} {rule.remedy}"
                return Finding("combination", message, keywords=[what, feature])
    return None


def allows(spec: Specification, use: str) -> bool:
    """Whether a model can be put to a use that the table names."""
    return _refusal(spec, use) is None


def could_have(spec: Specification, feature: str) -> bool:
    """Whether a feature could be added to a model."""
    clashes = [rule.what for rule in REFUSALS if feature in rule.features and rule.what in FEATURES]
    clashes += [other for rule in REFUSALS if rule.what == feature for other in rule.features]
    return not any(FEATURES[other](spec) for other in clashes)


def require(spec: Specification, use: str) -> None:
    """Refuse a use of a model, with the reason and the remedy."""
    if finding := _refusal(spec, use):
        raise Refused(finding)


def check_features(spec: Specification) -> None:
    """Refuse a model with two features that cannot go together."""
    for what in dict.fromkeys(rule.what for rule in REFUSALS):
        if what in FEATURES and FEATURES[what](spec):
            require(spec, what)

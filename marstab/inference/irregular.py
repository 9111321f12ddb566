"""Null hypotheses at which the normal and chi-squared distributions do not apply."""

import numpy as np

from marstab._base import FloatArray, warn
from marstab.inference.fitted import Fitted
from marstab.numerics import linalg

SIMULATE = (
    "Fit the restricted model, and simulate the test with compare_lr_test(restricted, n=999)."
)


def check_unit_root(fitted: Fitted, null: FloatArray, remedy: str) -> None:
    """Warn if `null` has a unit root, or a species with no density dependence."""
    system = fitted.spec.systems(null)
    undamped = np.isclose(
        null[fitted.spec.effects.on_self], int(fitted.panel.interval is None), rtol=0, atol=1e-8
    )
    if undamped.any() or not linalg.inside_unit_circle(system.radius + 1e-8).all():
        warn(
            "Under this hypothesis B has a unit root, or a self-effect of 1. The usual "
            f"distribution does not apply there, and the p-value is far too small. {remedy}"
        )


def check_wald(fitted: Fitted, cov: FloatArray, weights: FloatArray, values: FloatArray) -> None:
    """Warn if the nearest parameters with weights @ params = values are irregular."""
    params, spread = fitted.all_params.to_numpy(), weights @ cov @ weights.T
    gap = weights @ params - values.ravel()
    null = (params - cov @ weights.T @ np.linalg.pinv(spread) @ gap)[fitted.free]
    tested = weights[:, fitted.free].any(axis=0)
    variances = tested & fitted.structure.is_variance
    if (null[variances] <= 1e-8 * fitted.params[variances]).any():
        warn(f"A variance of zero lies on a bound, where this test does not apply. {SIMULATE}")
    elif (tested & fitted.spec.effects.all).any():
        check_unit_root(fitted, null, SIMULATE)

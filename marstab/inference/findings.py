"""What a user must be told about a fit."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from marstab._base import (
    BoolArray,
    ConvergenceWarning,
    IdentificationWarning,
    StationarityWarning,
    listing,
)
from marstab.dynamics import linalg
from marstab.estimation.fit import SAME_PEAK
from marstab.inference.errors import Errors
from marstab.inference.fitted import Fitted

Finding: TypeAlias = tuple[str, type[Warning]]


def _names(fitted: Fitted, chosen: BoolArray) -> str:
    return listing(np.array(fitted.structure.names, dtype=object)[chosen])


def _convergence(fitted: Fitted) -> Iterator[str]:
    peaks = fitted.estimate.peaks
    if not fitted.estimate.converged:
        yield (
            "The fit did not converge, so its estimates are not a maximum. Raise maxiter "
            "or starts, or simplify the model."
        )
    elif len(peaks) > 1:
        heights = np.array([peak[0] for peak in peaks])
        best = max(peak[0] for peak in peaks if peak[1])
        if (np.abs(heights - best) < SAME_PEAK).sum() == 1:
            yield (
                f"The best peak was reached from only one of {len(peaks)} starts, so there "
                "may be a higher one. See the results' peaks, and raise starts."
            )
        if heights.max() > best + SAME_PEAK:
            yield (
                f"A start that did not converge reached {heights.max():.2f}, above the "
                f"{best:.2f} reported. The likelihood may rise without a maximum."
            )


def findings(fitted: Fitted, errors: Errors) -> list[Finding]:
    """Everything that costs next to nothing to find."""
    structure = fitted.structure
    found: list[Finding] = [(text, ConvergenceWarning) for text in _convergence(fitted)]
    estimated = fitted.estimate.method != "given"
    if estimated and structure.start == "estimated" and (structure.index.R >= 0).any():
        text = (
            'With initialization="estimated" and estimated observation error the '
            "likelihood is unbounded: it grows without limit as R goes to 0, so this is "
            'a local peak at best. Prefer initialization="conditional".'
        )
        found.append((text, IdentificationWarning))
    if estimated and errors.collapsed.any():
        text = (
            f"A variance has gone to zero, or Q has become singular: "
            f"{_names(fitted, errors.collapsed)}. The data hardly separate process noise "
            "from observation error. Give obs_error a known value, or share variances."
        )
        found.append((text, IdentificationWarning))
    for g, radius in enumerate(linalg.spectral_radius(fitted.matrices.B)):
        if not linalg.inside_unit_circle(radius):
            where = f" in group {fitted.groups[g]}" if fitted.groups else ""
            text = (
                f"B is not stationary{where}: its largest eigenvalue has modulus "
                f"{radius:.3f}, so the community has no long-run distribution. Look for "
                "a trend or a shift that a covariate could carry."
            )
            found.append((text, StationarityWarning))
    return found


def unidentified(fitted: Fitted, errors: Errors, kind: str) -> list[Finding]:
    """The combinations of parameters that the data do not determine."""
    sets = list(dict.fromkeys(_names(fitted, ridge) for ridge in errors.ridges(kind)))
    if not sets:
        return []
    what = "Not identified" if fitted.estimate.method != "given" else "Not at a peak"
    text = (
        f"{what}: the likelihood is flat along a combination of "
        f"{'; and of '.join(sets[:4])}{'; and others' * (len(sets) > 4)}. These have no "
        "standard error. Fix or share one of them, or give obs_error a known value."
    )
    return [(text, IdentificationWarning)]

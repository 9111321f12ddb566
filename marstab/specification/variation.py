"""Species and covariates that do not vary, so that nothing can be estimated for them."""

import numpy as np

from marstab._base import IntArray
from marstab._findings import Keyword
from marstab.data.panel import Panel


def never_seen(panel: Panel, rows: slice | IntArray) -> dict[str, str]:
    """The surveys whose samples in `rows` put no bound on one side of the state, with why."""
    found = {}
    for j, family in enumerate(panel.surveys.families):
        taken = np.isfinite(panel.y[rows, :, j])
        y, size = panel.y[rows, :, j][taken], panel.size[rows, :, j][taken]
        if y.size and (reason := family.why_unbounded(y, size)):
            found[panel.surveys.names[j]] = reason
    return found


def check_variation(panel: Panel) -> None:
    """Refuse a species or a covariate that is empty, and a species that is constant."""
    surveys = panel.surveys
    for name, reason in never_seen(panel, slice(None)).items():
        raise ValueError(f"{name} {reason}, so nothing can be estimated for it. Leave it out.")
    if not (panel.has_step & panel.seen).any() and panel.regressors.order > 1:
        raise ValueError(
            f"No segment is long enough for {Keyword('lags', panel.regressors.order)}. Use fewer."
        )
    for j in panel.moderators:
        if len(np.unique(panel.u[panel.has_step & np.isfinite(panel.u[:, j]), j])) < 2:
            raise ValueError(
                f"The moderator {panel.covariates[j]} is constant, so it has no effect to find. "
                "Leave it out."
            )
    columns = np.column_stack([panel.rough, panel.u]).T
    for name, values in zip(surveys.names + panel.covariates, columns, strict=True):
        seen = values[np.isfinite(values)]
        if not seen.size:
            raise ValueError(f"{name} has no values. Leave it out of the model.")
        varies = name in surveys.names or panel.latent[panel.covariates.index(name)]
        if varies and seen.size > 1 and np.ptp(seen) <= 1e-12 * np.abs(seen).max():
            raise ValueError(
                f"{name} is constant ({seen[0]:g} in every row), so nothing can be "
                "estimated for it. Leave it out of the model."
            )

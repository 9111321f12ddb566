"""One-step forecast errors, and the information matrices that are made from them."""

from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import INVERT_UNIVARIATE, SOLVE_LU

from marstab._base import FloatArray
from marstab.estimation.kalman import Loader
from marstab.estimation.statespace import StateSpace, System


class Innovations(NamedTuple):
    """Errors and their covariance; 0 and the identity for a value not counted."""

    error: Any
    cov: Any


def innovations(form: StateSpace, system: System, filtered: Any) -> Innovations:
    """The forecast errors in statsmodels' results `filtered`."""
    mean, cov = filtered.predicted_state.T[:-1], filtered.predicted_state_cov.T[:-1]
    error = np.where(form.observed, np.nan_to_num(form.obs) - form.signal(system, mean), 0)
    cov = form.design @ cov @ form.design.T + system.H[form.panel.group]
    both = form.observed[:, :, None] & form.observed[:, None, :]
    return Innovations(error, np.where(both, cov, np.eye(error.shape[1])))


def information_and_scores(form: StateSpace, params: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Harvey's information matrix, and each row's score, by complex steps."""
    loader, system, step = Loader(form), form.system(params), 1e-20
    ssm = loader.new(system)
    error, cov = innovations(form, system, ssm.filter())
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    effects, scores = [], []
    for direction in np.eye(len(params)):
        system = form.system(params + 1j * step * direction)
        filtered = loader.load(ssm, system).filter(
            complex_step=True, inversion_method=INVERT_UNIVARIATE | SOLVE_LU
        )
        error, cov = (part.imag / step for part in innovations(form, system, filtered))
        parts = [whiten @ error[..., None], whiten @ cov @ whiten.mT / np.sqrt(2)]
        effects.append(np.concatenate([part.ravel() for part in parts]))
        scores.append(filtered.llf_obs.imag / step)
    stacked = np.array(effects)
    return stacked @ stacked.T, np.array(scores).T

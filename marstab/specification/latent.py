"""The description of a covariate that is seen with error."""

from dataclasses import dataclass

import numpy as np

from marstab._base import check_count, is_number


@dataclass(frozen=True)
class LatentCovariate:
    """A covariate that is an ARIMA process, seen with error and with gaps.

    The species respond to the process itself, not to its measurements (Ives et
    al. 2003, eq. 28). It has a constant unless it is differenced.

    Parameters
    ----------
    order : tuple of int
        The numbers of autoregressive terms, differences and moving-average terms.
    obs_error : float or "estimated", optional
        Variance of its observation error. By default there is none, unless the
        model has an `obs_ratio`.

    Examples
    --------
    >>> LatentCovariate(order=(1, 0, 0), obs_error=0.36)
    LatentCovariate(order=(1, 0, 0), obs_error=0.36)
    """

    order: tuple[int, int, int] = (1, 0, 0)
    obs_error: float | str | None = None

    def __post_init__(self) -> None:
        if np.shape(self.order) != (3,):
            raise ValueError(f"order must be (p, d, q), not {self.order!r}.")
        order = tuple(check_count("Each part of order", n, 0) for n in self.order)
        if max(order) > 24:
            raise ValueError(f"No part of order may exceed 24: {order}.")
        object.__setattr__(self, "order", order)
        error = self.obs_error
        known = is_number(error) and 0 <= float(error or 0) < np.inf
        if not (known or error in (None, "estimated")):
            raise ValueError(f'obs_error must be a variance or "estimated", not {error!r}.')

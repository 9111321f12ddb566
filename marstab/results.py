"""`MAR1Results`, a fitted model."""

import copy
import os
import pickle
from pathlib import Path
from typing import Any

from marstab.front.plotting import Plotting


class MAR1Results(Plotting):
    """A `MAR1` at its estimates. Get one from `MAR1.fit`, `fit_cls` or `smooth`.

    Every output is labelled, and with groups has an outer index level ``group``.
    Standard errors, smoothed states and the like are computed when first used.

    Attributes
    ----------
    model : MAR1
    nobs : int
        Rows on the time grid, empty ones included.
    df_model : int
        Free parameters, variances included.
    cov_type : str
    fixed_params : list of str
    """

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        estimate, shown = self._fitted.estimate, self._fitted.shown
        record = {
            "params": self.params.to_dict(),
            "method": estimate.method,
            "converged": estimate.converged,
            "peaks": estimate.peaks,
            "held": self._held,
            "shown": None if shown.all() else shown,
            "notes": self._notes,
            "cov_type": self.cov_type,
        }
        return self.model._stored(record)

    def __deepcopy__(self, memo: Any) -> "MAR1Results":
        return copy.copy(self)

    def __copy__(self) -> "MAR1Results":
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store these results in a form that later versions of marstab can load.

        The file is a pickle that holds the data, the model's keywords and the
        estimates. Like any pickle, load it only if you trust its source.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Must be False: results are rebuilt from their data.
        """
        if remove_data:
            self.remove_data()
        content = pickle.dumps(self, protocol=4)  # before a failure can empty the file
        if isinstance(fname, str | os.PathLike):
            Path(fname).write_bytes(content)
        else:
            fname.write(content)

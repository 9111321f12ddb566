"""How well a study like this one, or a longer one, recovers a known system."""

import numpy as np
import pandas as pd

from marstab._base import MAX_ROWS, check_count
from marstab.dynamics import measures
from marstab.estimation.checks import check_length
from marstab.estimation.fit import Problem
from marstab.estimation.statespace import StateSpace
from marstab.inference.bootstrap import quantities
from marstab.inference.bootstrap.resample import (
    Refitter,
    Replicates,
    Simulator,
    refitter_of,
    successes,
)
from marstab.inference.fitted import Fitted
from marstab.inference.parallel import Runner, check_replicates


def _resized(fitted: Fitted, nobs: int) -> StateSpace:
    """The design with `nobs` rows, each group's cut short or repeated."""
    panel, structure, rows = fitted.panel, fitted.structure, []
    for span in fitted.form.spans:
        own = np.arange(span.start, span.stop)
        wanted = round(nobs * len(own) / len(panel.group))
        # An unbroken series runs on; one in segments gains more of them.
        again = own[1:] if panel.linked[own[1:]].all() else own
        rows.append(np.append(own, np.resize(again, wanted))[: max(wanted, 1)])
    at = np.concatenate(rows)
    longer = panel.take(at, panel.linked[at], structure.start == "conditional")
    if structure.start == "estimated" and len(longer.firsts) != len(panel.firsts):
        raise ValueError(
            "Another number of segments would need other initial states. Fit with "
            'initialization="conditional".'
        )
    return StateSpace(longer, structure)


def recovery(fitted: Fitted, n: int, nobs: int | None, run: Runner) -> pd.DataFrame:
    """Refits of series simulated from `fitted`, set beside the truth."""
    structure, form, method = fitted.structure, fitted.form, fitted.estimate.method
    n = check_replicates(n, structure.size)
    if nobs is None and method != "given":
        refitter = refitter_of(fitted)
    else:
        if nobs is not None and check_count("nobs", nobs, 3) > MAX_ROWS:
            raise ValueError(f"nobs may be at most {MAX_ROWS:,}.")
        form = form if nobs is None else _resized(fitted, nobs)
        method = method if method != "given" else ("gls" if fitted.exact else "ml")
        warm = None
        if method == "ml":
            warm = (fitted.curvature.warm_start()[0], Problem(form).starts.inverse_information)
        refitter = Refitter(form, method, warm)
    check_length(form.panel, structure, form.counted_rows, [str(g) for g in fitted.groups])
    task = Replicates(Simulator(form, fitted.params), refitter)
    draws = np.vstack([fitted.params, successes(run(task, n, refitter.chunk, "recovery"))])
    systems = (measures.System(m.B, m.noise) for m in quantities.in_chunks(structure, draws))
    stability = np.concatenate([measures.stability(system) for system in systems])
    names = [*structure.names, *fitted.measure_names]
    values = pd.DataFrame(np.hstack([draws, stability.reshape(len(draws), -1)]), columns=names)
    truth, values = values.iloc[0], values.iloc[1:]
    signed = np.append(structure.is_coefficient, np.zeros(len(fitted.measure_names), bool))
    towards = values * np.sign(truth).where(signed & (truth != 0))
    table = pd.DataFrame(
        {
            "true": truth,
            "mean": values.mean(),
            "bias": values.mean() - truth,
            "sd": values.std(),
            "rmse": ((values - truth) ** 2).mean() ** 0.5,
            "sign_found": (towards > 0).mean().where(towards.notna().any()),
            "detected": (towards > 1.96 * values.std()).mean().where(towards.notna().any()),
            "undefined": values.isna().mean(),
        }
    ).rename_axis("parameter")
    table.attrs = {"n_failed": n - len(values), "nobs": len(form.obs)}
    return table

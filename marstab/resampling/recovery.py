"""How well a study like this one, or a longer one, recovers a known system."""

import numpy as np
import pandas as pd

from marstab._base import MAX_ROWS, check_count
from marstab._findings import Keyword
from marstab.dynamics import measures
from marstab.estimation.dispatch import choose
from marstab.estimation.identifiability import check_length
from marstab.fit.fitted import Fitted
from marstab.resampling import quantities
from marstab.resampling.replicates import choose_replicates, successes
from marstab.resampling.runner import Runner, check_replicates
from marstab.specification.specification import Specification
from marstab.statespace.simulator import Simulator


def _resized(fitted: Fitted, nobs: int) -> Specification:
    """The design with `nobs` rows, each group's cut short or repeated."""
    spec, panel, rows = fitted.spec, fitted.panel, []
    for span in fitted.panel.group_rows:
        in_group = np.arange(span.start, span.stop)
        wanted = round(nobs * len(in_group) / len(panel.stratum))
        # An unbroken series runs on; one in segments gains more of them.
        again = in_group[1:] if panel.contiguous[in_group[1:]].all() else in_group
        rows.append(np.append(in_group, np.resize(again, wanted))[: max(wanted, 1)])
    at = np.concatenate(rows)
    longer = panel.take(at, panel.contiguous[at], spec.first_state.takes_first_row)
    if spec.choices.start == "estimated" and len(longer.firsts) != len(panel.firsts):
        raise ValueError(
            "Another number of segments would need other initial states. Fit with "
            f"{Keyword('initialization', 'conditional')}."
        )
    return spec.with_panel(longer)


def recovery(fitted: Fitted, n: int, nobs: int | None, refit: str, run: Runner) -> pd.DataFrame:
    """Refits of series simulated from `fitted`, set beside the truth."""
    structure, estimator = fitted.structure, fitted.estimator
    n = check_replicates(n, structure.size)
    if nobs is not None:
        if check_count("nobs", nobs, 3) > MAX_ROWS:
            raise ValueError(f"nobs may be at most {MAX_ROWS:,}.")
        estimator = choose(_resized(fitted, nobs), fitted.estimate.method)
        if refit == "auto" and nobs < len(fitted.panel.stratum):
            refit = "full"  # A part of the data is a poor guide to the information that it misses.
    spec = estimator.spec
    check_length(spec.panel, structure, spec.counted_rows)
    task = choose_replicates(Simulator(spec), estimator, fitted.params, refit)
    refits, failures = successes(run(task, n, task.chunk, "recovery"))
    draws = np.vstack([fitted.params, refits])
    systems = quantities.in_chunks(spec, draws)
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
    table.attrs = {
        "n_failed": n - len(values),
        "nobs": len(spec.panel.stratum),
        "refit": task.refit,
    }
    table.attrs["notes"] = failures
    return table

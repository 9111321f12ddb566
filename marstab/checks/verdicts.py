"""Which links and differences are supported, and which links are robust."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from marstab.checks.other_models import Refitted
from marstab.checks.sensitivity import SensitivityAnalysis, kept_analysis
from marstab.checks.table import Use
from marstab.fit.fitted import Fitted
from marstab.hypothesis import differences, links

# From a fit and the inflation of its variances, to a table with the columns of `links.tested`.
Tabulate = Callable[[Fitted, float], pd.DataFrame]


class Verdicts(NamedTuple):
    """Tests in the amended model, and for each explanation the rows that are lost to it."""

    table: pd.DataFrame
    lost: pd.DataFrame

    @property
    def lost_to(self) -> list[tuple[str, ...]]:
        return [tuple(self.lost.columns[row]) for row in self.lost.to_numpy(bool)]


def _sign(table: pd.DataFrame) -> pd.Series:
    """0 for a joint test, which has no interval."""
    return np.sign(table["lower"] + table["upper"]).fillna(0)


def alternatives(analysis: SensitivityAnalysis) -> dict[str, Fitted]:
    """The fit of each alternative that is plausible."""
    found = analysis.outcomes(Use.ALTERNATIVE)
    return {check.name: x.model.fitted for check, x in found if isinstance(x.model, Refitted)}


def supported(analysis: SensitivityAnalysis, tabulate: Tabulate) -> Verdicts:
    """A row is supported if it is so, with one sign, in the amended model and each alternative.

    A mere p < 0.05 there would not do: the rows that were chosen are those in which chance helped.

    The column ``amended`` is the verdict of that model alone.
    """
    table = tabulate(analysis.amended, analysis.inflation)
    lost = pd.DataFrame(index=table.index)
    for name, fitted in alternatives(analysis).items() if table["supported"].any() else ():
        other = tabulate(fitted, analysis.inflation).reindex(table.index)
        holds = other["supported"].eq(True) & (_sign(other) == _sign(table))
        lost[name] = table["supported"] & ~holds
    table = table.assign(
        supported=table["supported"] & ~lost.any(axis=1), amended=table["supported"]
    )
    return Verdicts(table, lost)


def of_links(analysis: SensitivityAnalysis, alpha: float, adjust: str | None) -> Verdicts:
    """`supported`, and then the rivals. The table also has ``robust`` and ``as_written``."""
    table, lost = supported(analysis, lambda x, k: links.links(x, alpha, adjust, k))
    written = links.links(analysis.written, alpha, adjust).reindex(table.index)
    robust = table["supported"]
    if robust.any():
        for check, outcome in analysis.outcomes(Use.RIVAL):
            if outcome.is_plausible and outcome.kept is not None:
                # A score test is cautious enough without an adjustment.
                how = None if check.name == "sandwich" else adjust
                inflation = analysis.inflation / np.nan_to_num(outcome.kept).clip(1e-6) ** 2
                holds = links.links(analysis.amended, alpha, how, inflation)["supported"]
                lost[check.name] = table["supported"] & ~holds
        robust = robust & ~lost.any(axis=1) & (not analysis.failures(Use.ALTERNATIVE | Use.RIVAL))
    explained = written["supported"].eq(True) & ~table["amended"]
    for name in analysis.amendments.applied or ["nearby_plots"]:
        lost[name] = lost.get(name, False) | explained
    lost_to = pd.Series(map(", ".join, Verdicts(table, lost).lost_to), table.index, dtype=str)
    columns = {"robust": robust, "lost_to": lost_to, "as_written": written["estimate"]}
    return Verdicts(table.assign(**columns), lost)


def link_table(fitted: Fitted, alpha: float, adjust: str | None = "fdr_bh") -> pd.DataFrame:
    """What `MAR1Results.links` gives. A fit that did not converge supports nothing."""
    if (analysis := kept_analysis(fitted)) is not None:
        return of_links(analysis, alpha, adjust).table.drop(columns="amended")
    table = links.links(fitted, alpha, adjust)
    return table.assign(supported=False, robust=False, lost_to="", as_written=table["estimate"])


def of_differences(
    analysis: SensitivityAnalysis, alpha: float, adjust: str | None, pairs: str = "reference"
) -> pd.DataFrame:
    def tabulate(fitted: Fitted, inflation: float) -> pd.DataFrame:
        return differences.differences(fitted, alpha, adjust, pairs, inflation)

    # The terms that an amendment adds are no effects that the user asked about.
    asked = tabulate(analysis.written, 1).index
    table = supported(analysis, tabulate).table.drop(columns="amended")
    return table[table.index.isin(asked)]


def difference_table(
    fitted: Fitted, alpha: float, adjust: str | None = "fdr_bh", pairs: str = "reference"
) -> pd.DataFrame:
    """What `MAR1Results.group_differences` gives."""
    if (analysis := kept_analysis(fitted)) is not None:
        return of_differences(analysis, alpha, adjust, pairs)
    return differences.differences(fitted, alpha, adjust, pairs).assign(supported=False)

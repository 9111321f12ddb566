"""`Breaks`: when did the community change?"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from marstab._base import copied_property
from marstab.checks import breaks
from marstab.checks.breaks import Break, Search
from marstab.checks.omissions import DEVIANCE_95
from marstab.checks.table import findings_of
from marstab.community import MEASURE_INDEX
from marstab.data.time.grid import show
from marstab.dynamics import measures
from marstab.fit.fitted import Fitted
from marstab.report import inference_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary
from marstab.specification.definition import Definition

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Breaks(Summarised):
    """Dates at which some matrices change. Get them from `MAR1.find_breaks`."""

    def __init__(
        self,
        search: Search,
        outcome: tuple[list[Break], Break | None],
        alpha: float,
        make_model: Callable[[Definition], Any],
    ) -> None:
        self._search, self._alpha, self._make_model = search, alpha, make_model
        self._found, self._rejected = outcome

    @copied_property
    def table(self) -> pd.DataFrame:
        """Each supported break: its ``time``, a 95% interval for that, and its ``pvalue``.

        The time is that of the new regime's first row. ``lower`` and ``upper`` are the first and
        the last of the times that the data do not reject.
        """
        times, rows = self._search.times, []
        for date, pvalue, ratios in self._found:
            kept = ratios.index[ratios >= ratios[date] - DEVIANCE_95]
            rows.append([times[date], times[kept.min()], times[kept.max()], pvalue])
        return pd.DataFrame(rows, columns=["time", "lower", "upper", "pvalue"]).rename_axis("break")

    @cached_property
    def _tests(self) -> dict[int, dict[str, list[Any]]]:
        dates = [x.date for x in self._found]
        return {date: breaks.tests(self._search, date, dates) for date in dates}

    @copied_property
    def tests(self) -> pd.DataFrame:
        """For each break and matrix, the test of whether it ``changed``, given that the others may.

        A stands for the long-run means of the species. The date is taken as known, so the
        p-value of a matrix that chose it is too small.
        """
        rows = [
            [self._search.times[date], letter, *test]
            for date, tests in self._tests.items()
            for letter, test in tests.items()
        ]
        table = pd.DataFrame(rows, columns=["time", "matrix", "statistic", "df", "pvalue"])
        return table.assign(changed=table["pvalue"] <= self._alpha).set_index(["time", "matrix"])

    @cached_property
    def _changes(self) -> dict[int, str]:
        sought = self._search.letters
        return {
            date: "".join(x for x, test in tests.items() if x in sought or test[-1] <= self._alpha)
            for date, tests in self._tests.items()
        }

    @property
    def model(self) -> Any:
        """The `MAR1` with these ``breaks``, in the matrices searched and any that `tests` adds."""
        return self._make_model(self._search.with_breaks(self._changes))

    @cached_property
    def _fitted(self) -> Fitted:
        return self._search.fit(self._changes)

    def stability(self) -> pd.DataFrame:
        """The measures of `model`, with a row for each regime.

        Returns
        -------
        DataFrame
        """
        levels = pd.DataFrame(self._fitted.stratum_levels or {"regime": ["all times"]})
        values = measures.stability(self._fitted.systems)
        return pd.DataFrame(values, levels.set_index([*levels]).index, MEASURE_INDEX.copy())

    def summary(self) -> Summary:
        """The dates, which matrices changed, and the return in each regime."""
        notes = []
        if self._rejected is not None:
            date, pvalue, _ = self._rejected
            further = "further " if self._found else ""
            notes.append(
                f"No {further}break is supported: the best date, {show(self._search.times[date])}, "
                f"has p = {pvalue:.2g}."
            )
        title = f"Breaks in {', '.join(self._search.letters)}"
        if not self._found:
            return Summary(title, [Block("", notes=notes)])
        notes.append("A trend is found as one or more breaks too, unless the formula has it.")
        returns = self.stability()[["max_eigenvalue"]]
        returns["half_life"] = measures.half_life(returns["max_eigenvalue"].to_numpy())
        trouble = findings_of(self._fitted)
        blocks = [
            block("Dates, with 95% intervals", self.table, *notes),
            block("What changed", self.tests),
            block("Stability in each regime", returns, *trouble),
        ]
        return Summary(title, blocks)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """How well each date does for each break, with the intervals shaded.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        times = self._search.times
        shown: Sequence[Break | None] = self._found if self._found else [self._rejected]
        curves = {f"{show(times[x.date])}, p = {x.pvalue:.2g}": x.ratios for x in shown if x}
        table = pd.DataFrame(curves).sort_index()
        return inference_figures.break_dates(table.set_axis(times[table.index]), self.table, ax)

"""Results: the summary, and the tidy table."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, check_alpha, counted, listing
from marstab.data.grid import show
from marstab.dynamics import measures
from marstab.front.stability import Stability
from marstab.inference import findings
from marstab.report.tables import Block, Summary, block, number
from marstab.specification.parameters import Matrices

_METHODS = {
    "cls": "conditional least squares",
    "gls": "maximum likelihood, by least squares",
    "ml": "maximum likelihood, by the Kalman filter",
    "given": "none: the parameters were given",
}
_MOST_GROUPS = 8


class Describing(Stability):
    """Tables for people."""

    def _cells(self, values: Any) -> Any:
        """`values` of the free parameters in the cells of each matrix; NaN if fixed."""
        structure = self._fitted.structure
        cells = structure.matrices(np.asarray(values, dtype=float))
        pairs = zip(cells, structure.index, strict=True)
        return Matrices._make(np.where(index < 0, np.nan, part) for part, index in pairs)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every cell of A, B, C, Q and R, one to a row.

        Parameters
        ----------
        alpha : float
            0.05 gives the 95% large-sample intervals of `conf_int`.

        Returns
        -------
        DataFrame
            ``group`` (if there are groups), ``matrix``, ``affected``, ``cause``,
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``parameter`` and
            ``status``: "free", "fixed", "bound" or "unidentified".
        """
        fitted, structure = self._fitted, self._fitted.structure
        limits = self.conf_int(alpha)[self._free]
        sources = {
            "estimate": fitted.matrices,
            "std_error": self._cells(self._bse),
            "lower": self._cells(limits["lower"]),
            "upper": self._cells(limits["upper"]),
            "parameter": structure.index,
        }
        variables, parts = np.array(fitted.variables), []
        causes = {"A": [None], "C": fitted.panel.covariates}
        for matrix in "ABCQR"[: 4 + structure.has_obs_error]:
            cells = {name: np.atleast_3d(getattr(m, matrix)) for name, m in sources.items()}
            g, i, j = np.indices(cells["estimate"].shape).reshape(3, -1)
            labels = {
                "group": np.array(fitted.groups or [None], dtype=object)[g],
                "matrix": matrix,
                "affected": variables[i],
                "cause": np.array(causes.get(matrix, variables), dtype=object)[j],
            }
            parts += [pd.DataFrame(labels | {k: v.ravel() for k, v in cells.items()})] * bool(
                g.size
            )
        frame = pd.concat(parts).sort_values(
            "group", kind="stable", key=lambda s: pd.factorize(s)[0]
        )
        frame, at = frame.reset_index(drop=True), frame["parameter"].to_numpy()
        lost = np.isnan(self._bse) & (self.cov_type != "none")
        status = np.select([self.at_bound[self._free], lost], ["bound", "unidentified"], "free")
        frame["parameter"] = np.array([*structure.names, None], dtype=object)[at]
        frame["status"] = np.append(status, "fixed")[at]
        return frame.infer_objects().drop(columns=[] if fitted.groups else "group")

    def _facts(self) -> Block:
        fitted, grid, panel = self._fitted, self._fitted.labels.grid, self._fitted.panel
        times, starts = grid.keys.time[fitted.shown], len(fitted.estimate.peaks)
        data = (
            f"{counted(fitted.counted.sum(), 'value')} in "
            f"{counted(fitted.counted.any(axis=1).sum(), 'row')} of the likelihood; "
            f"{np.isnan(panel.mean[fitted.shown]).sum():,} missing"
        )
        span = f"{show(times.min())} to {show(times.max())}, in steps of {grid.step}"
        rows = [
            ["Formula", getattr(self.model, "formula", None) or ""],
            ["Data", data],
            ["Time", span if grid.keys.timed else "the rows in order, one step apart"],
            ["Segments", f"{grid.segment.max() + 1}" * (grid.keys.segment is not None)],
            ["Groups", listing(fitted.groups)],
            ["First row", fitted.structure.start],
            ["Estimator", _METHODS[fitted.estimate.method]],
            ["Converged", f"{number(self.converged)}; {counted(starts, 'start')}" * bool(starts)],
            ["Log-likelihood", f"{self.llf:.2f}, with {counted(self.df_model, 'parameter')}"],
            ["Criteria", f"AIC {self.aic:.2f}, AICc {self.aicc:.2f}, BIC {self.bic:.2f}"],
        ]
        return Block("", rows=[row for row in rows if row[1]], stubs=2)

    def _matrix_blocks(self, title: str, pick: Any, header: list[str], *notes: str) -> list[Block]:
        """One matrix with its errors: once if the groups share it, else for each."""
        fitted, structure = self._fitted, self._fitted.structure
        estimate, index = pick(fitted.matrices), pick(structure.index)
        error, bound = (pick(self._cells(self._bse)), np.append(self.at_bound[self._free], False))

        def cell(value: float, at: int, spread: float) -> str:
            if at < 0:
                return f"{value:g} (fixed)" if value else "."
            return f"{number(value)} ({'bound' if bound[at] else number(spread)})"

        same = (index == index[0]).all() and (estimate == estimate[0]).all()
        blocks = []
        for g in range(1 if same else min(len(index), _MOST_GROUPS)):
            cells = zip(estimate[g].tolist(), index[g].tolist(), error[g].tolist(), strict=True)
            rows = [
                [name, *map(cell, *row)] for name, row in zip(fitted.variables, cells, strict=False)
            ]
            whose = "" if len(index) == 1 else f": {'all groups' if same else fitted.groups[g]}"
            blocks.append(Block(title + whose, ["affected", *header], rows))
        rest = [f"The first {_MOST_GROUPS} groups; to_frame() has all."] * (
            not same and len(index) > _MOST_GROUPS
        )
        return [*blocks[:-1], blocks[-1]._replace(notes=[*notes, *rest])]

    def _differences(self) -> Block:
        """Which coefficients are a group's own, if only some are."""
        fitted, index = self._fitted, self._fitted.structure.index
        base, coef = fitted.structure.reference, fitted.matrices.coef
        if len(fitted.groups) < 2:
            return Block("")
        own = {
            name: (getattr(index, name) != getattr(index, name)[base])
            | (getattr(fitted.matrices, name) != getattr(fitted.matrices, name)[base])
            for name in "ABCQR"
        }
        causes, rows = [*fitted.panel.species, *fitted.panel.covariates], []
        cells = np.argwhere(np.concatenate([own["B"], own["C"]], axis=-1))
        for g, i, j in cells[: 20 * (len(cells) <= 20)]:
            pair = coef[[base, g], i, j + 1]
            effect = f"{causes[j]} -> {causes[i]}"
            rows.append([str(fitted.groups[g]), effect, *map(number, [*pair, pair[1] - pair[0]])])
        varying = listing(name for name, differs in own.items() if differs.any())
        return Block(
            f"Differences from {fitted.groups[base]}",
            ["group", "effect", "reference", "own", "difference"],
            rows,
            [f"What differs between groups: {varying or 'nothing'}."],
            stubs=2,
        )

    def _stability_block(self) -> Block:
        fitted, m = self._fitted, self._fitted.matrices
        values = measures.stability(measures.System(m.B, m.noise))[:_MOST_GROUPS].T
        names = [str(group) for group in fitted.groups[:_MOST_GROUPS]] or ["estimate"]
        rows = [
            [name, *map(number, row)] for name, row in zip(measures.MEASURES, values, strict=True)
        ]
        notes = ["Lower means more stable. bootstrap() gives intervals."]
        notes += [f"{name}: {measure.meaning}." for name, measure in measures.MEASURES.items()]
        return Block("Stability", ["measure", *names], rows, notes)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """The data, the estimates with their errors, stability, and any warning.

        Parameters
        ----------
        alpha : float
            Effects whose interval at this level excludes zero are counted.
        title : str, optional

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        fitted, structure = self._fitted, self._fitted.structure
        species, covariates = list(fitted.panel.species), list(fitted.panel.covariates)
        found = findings.findings(fitted, self._errors)
        found += findings.unidentified(fitted, self._errors, self.cov_type)
        self._warned |= {text for text, _ in found}
        legend = (
            "The row is the species affected and the column the cause. Standard errors "
            "are in brackets; a dot is a fixed zero."
        )
        observed = listing(np.array(covariates, dtype=object)[~fitted.panel.in_state])

        def inputs(m: Any) -> FloatArray:
            return np.concatenate([m.coef[..., :1], m.C], axis=-1)

        def variances(m: Any) -> FloatArray:
            parts = [np.diagonal(x, axis1=1, axis2=2) for x in (m.Q, m.R)]
            return np.stack(parts[: 1 + structure.has_obs_error], axis=-1)

        others = structure.uses(structure.index.arma) | structure.uses(structure.index.x0)
        rest = [
            [structure.names[at], number(fitted.params[at]), number(self._bse[at])]
            for at in np.flatnonzero(others)
        ]
        blocks = [
            self._facts(),
            Block("Warnings", notes=[text for text, _ in found]),
            Block("What was done to the data", notes=[*fitted.labels.notes, *self._notes]),
            *self._matrix_blocks(
                "Interactions B", lambda m: m.B, species, legend, *self._clear(alpha)
            ),
            *self._matrix_blocks(
                "Intercepts A" + " and covariates C" * bool(covariates),
                inputs,
                ["intercept", *covariates],
                *[f"Acting on the observations: {observed}."] * bool(observed),
            ),
            self._differences(),
            *self._matrix_blocks(
                "Variances",
                variances,
                ["process Q", "observation R"][: 1 + structure.has_obs_error],
            ),
            Block("Other parameters", ["parameter", "estimate", "std_error"], rest),
            self._stability_block(),
            block(
                "Variance explained (R-squared)", self.rsquared, most=_MOST_GROUPS * len(species)
            ),
        ]
        return Summary(title or f"MAR(1) model of {len(species)} species", blocks)

    def _clear(self, alpha: float) -> list[str]:
        """How many interactions between species are clearly not zero."""
        structure = self._fitted.structure
        between = structure.uses(structure.index.B[:, ~np.eye(self._fitted.form.p, dtype=bool)])
        clear = (self.pvalues[self._free].to_numpy() < check_alpha(alpha)) & between
        text = (
            f"{clear.sum()} of {counted(between.sum(), 'estimated effect')} between species "
            f"have a {100 * (1 - alpha):g}% interval that excludes zero."
        )
        return [text] * bool(between.any() and self.cov_type != "none")

    def __repr__(self) -> str:
        species = listing(self._fitted.species, 6)
        return f"<MAR1Results of {species}: see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

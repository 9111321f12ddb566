"""The checks of the one-step residuals, species by species."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import FloatArray
from marstab._findings import Finding, has_code
from marstab.checks import statistics
from marstab.checks.regression import UNTESTED, Regression, Test
from marstab.checks.subject import Outcome, Subject, by_species, flagged, in_words
from marstab.data.panel import ages
from marstab.fit import tables
from marstab.fit.fitted import Fitted


class RowHistory(NamedTuple):
    """What each row's residual may be regressed on."""

    regressors: FloatArray  # the intercept, and then the causes in the model
    further_back: FloatArray  # the species, one lag beyond the model's
    weights: FloatArray  # for each survey, one over the spread of its residuals

    @classmethod
    def of(cls, fitted: Fitted) -> "RowHistory":
        smoother, panel, p = fitted.smoother, fitted.panel, len(fitted.species)
        before = smoother.past[:, :p]
        twice = np.where(np.isnan(before).all(axis=1, keepdims=True), np.nan, np.roll(before, 1, 0))
        if (order := panel.regressors.order) > 1:
            states = np.roll(smoother.variables("filtered").mean[:, :p], order + 1, axis=0)
            twice = np.where((ages(panel.contiguous) > order)[:, None], states, np.nan)
        spread = smoother.residual_spread  # which is 0 for an absent species
        regressors = np.column_stack([np.ones(len(before)), smoother.past])
        return cls(regressors, twice, 1 / np.where(spread > 0, spread, np.nan))

    def test(
        self, z: FloatArray, rows: slice, survey: int, extra: FloatArray
    ) -> tuple[float, Test]:
        """The F test that the `extra` columns of some `rows` predict one survey's residuals."""
        weight = self.weights[rows, survey, None]
        x, extra = self.regressors[rows] * weight, extra * weight
        return Regression.of_one(z[rows, survey], x, extra).f_test(extra)


def serial_correlation(subject: Subject) -> Outcome:
    """The Ljung-Box test over all the lags."""
    fitted = subject.fitted

    def of_group(rows: slice) -> pd.DataFrame:
        has_step = fitted.panel.has_step[rows]
        value, df = statistics.portmanteau(subject.z[rows], has_step, subject.lags, True)
        columns = {"statistic": value[-1], "pvalue": stats.chi2.sf(value[-1], df[-1])}
        return pd.DataFrame(columns, fitted.surveys)

    return by_species(
        subject.by_group(of_group),
        subject.alpha,
        "serial_correlation",
        "Residuals are autocorrelated for {}.",
        f"{'A season' if subject.omissions.season else 'A missing covariate'} may explain it.",
    )


def second_lag(subject: Subject) -> Outcome:
    """The F test of adding every species' abundance one lag further back."""
    fitted, past = subject.fitted, RowHistory.of(subject.fitted)
    names, lag = fitted.surveys, fitted.panel.regressors.order + 1

    def of_group(rows: slice) -> pd.DataFrame:
        extra = past.further_back[rows]
        tests = [past.test(subject.z, rows, j, extra)[1] for j in range(len(names))]
        return pd.DataFrame(tests, names)

    return by_species(
        subject.by_group(of_group),
        subject.alpha,
        "second_lag",
        f"Abundances {'two' if lag == 2 else lag} steps back help to predict {{}}.",
        "A longer step may help." if fitted.panel.interval is None else "",
    )


def curvature(subject: Subject) -> Outcome:
    """The F test of adding the square of each species and covariate."""
    names, past = subject.fitted.surveys, RowHistory.of(subject.fitted)
    causes = subject.fitted.panel.cause_names
    index = pd.MultiIndex.from_product([names, causes], names=["affected", "cause"])

    def of_group(rows: slice) -> pd.DataFrame:
        values = pd.DataFrame(past.regressors[rows, subject.fitted.panel.columns.causes])
        squares = ((values - values.mean()) ** 2).to_numpy().T[..., None]
        found = (past.test(subject.z, rows, j, x) for j in range(len(names)) for x in squares)
        columns = ["coefficient", "statistic", "pvalue"]
        return pd.DataFrame([(slope, *test) for slope, test in found], index, columns)

    return by_species(
        subject.by_group(of_group),
        subject.alpha,
        "curvature",
        "The response is curved for {}.",
        "Try another transform or a squared covariate; a linear B then holds only near the mean.",
    )


def normality(subject: Subject) -> Outcome:
    """Skewness, excess kurtosis, and Shapiro and Wilk's test, which takes 5,000 values at most."""

    def of_species(z: FloatArray) -> list[float]:
        z = z[np.isfinite(z)]
        if len(z) < 4:
            return [np.nan] * 3
        return [stats.skew(z), stats.kurtosis(z), stats.shapiro(z[:5000]).pvalue]

    def of_group(rows: slice) -> pd.DataFrame:
        columns = ["skewness", "kurtosis", "pvalue"]
        return pd.DataFrame(map(of_species, subject.z[rows].T), subject.fitted.surveys, columns)

    way = "Trust the bootstrap more than the standard errors."
    if any(has_code(note, "zeros") for note in subject.fitted.labels.notes):
        way += " What was done with the zeros may be the cause."
    return by_species(
        subject.by_group(of_group),
        subject.alpha,
        "normality",
        "Residuals are not normal for {}.",
        way,
    )


def outliers(subject: Subject) -> Outcome:
    """The rows too far out for chance, each under the species that has its largest residual."""
    fitted, found = subject.fitted, subject.omissions
    rows = np.array(sorted(found.outliers), dtype=np.intp)
    survey = np.nanargmax(np.abs(subject.z[rows]), axis=1)
    columns = {
        "species": fitted.surveys[survey],
        "residual": subject.z[rows, survey],
        "pvalue": np.array([found.outliers[row] for row in rows], dtype=float),
    }
    table = pd.DataFrame(columns, fitted.labels.grid.index[rows])
    where = in_words(table.set_index("species", append=True).index)
    way = "Check those samples, or give each a pulse term in the formula."
    finding = Finding("outliers", f"There are outliers: {where}.", other_way=way)
    return Outcome([finding] if rows.size else [], found.tests.get("outliers", UNTESTED), table)


def _omission(name: str, is_found: object, test: Test) -> Outcome:
    return Outcome([Finding(name, f"The model leaves out {name}.")] if is_found else [], test)


def season(subject: Subject) -> Outcome:
    found = subject.omissions
    return _omission("season", found.season, found.tests.get("season", UNTESTED))


def changing_variance(subject: Subject) -> Outcome:
    found, name = subject.omissions, "changing_variance"
    return _omission(name, found.scale is not None, found.tests.get(name, UNTESTED))


def established(name: str, subject: Subject) -> Outcome:
    """A "trend" or a "shift". Its p-value is the simulated one, if the tables suggest the term."""
    tests = [test for term, test in subject.simulated.items() if term.name == name]
    test = tests[0] if tests else subject.omissions.tests.get(name, UNTESTED)
    return _omission(name, subject.established(name), test)


def suggested(name: str, subject: Subject) -> Outcome:
    """A "trend" or a "shift" by the tables, which take the return to be quick."""
    found = subject.suggested(name)
    return _omission(name, found.terms, found.tests.get(name, UNTESTED))


def shared_driver(subject: Subject) -> pd.DataFrame:
    """For each pair of species, the two marks of a persistent driver that was left out."""
    fitted = subject.fitted
    one, other = np.triu_indices(len(fitted.species), 1)
    index = pd.MultiIndex.from_arrays(
        [fitted.species[one], fitted.species[other]], names=["one", "other"]
    )
    effects = fitted.at_means.B / tables.errors_by_cell(fitted, at_means=True).B

    def of_group(rows: slice) -> pd.DataFrame:
        z, has_step = fitted.panel.over_surveys(subject.z[rows]), fitted.panel.has_step[rows]
        now, pairs = statistics.correlation(z, has_step, 0)
        later, lagged_pairs = statistics.correlation(z, has_step, 1)
        # An effect that the model holds fixed is left in the residuals.
        scores = effects[fitted.panel.stratum[rows.start]]
        scores = np.where(np.isnan(scores), later * np.sqrt(lagged_pairs), scores)
        correlation = now[one, other]
        memory = np.sign(correlation) * (scores + scores.T)[one, other] / np.sqrt(2)
        fisher = np.arctanh(np.abs(correlation).clip(0, 1 - 1e-12))
        alike = 2 * stats.norm.sf(fisher * np.sqrt((pairs[one, other] - 3).clip(0)))
        pvalue = np.maximum(alike, stats.norm.sf(memory))
        return pd.DataFrame({"correlation": correlation, "memory": memory, "pvalue": pvalue}, index)

    return flagged(subject.by_group(of_group), subject.alpha)

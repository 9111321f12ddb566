"""`Community`: the mathematics of this package, with names on it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from marstab._base import (
    FloatArray,
    Seed,
    as_list,
    check_choice,
    check_count,
    check_length,
    counted,
    listing,
    unknown,
)
from marstab._findings import Finding, StationarityWarning, warn, withheld_warnings
from marstab.dynamics import measures, requests, responses, what_if
from marstab.dynamics.inputs import as_array, as_covariance, oriented, two_species
from marstab.numerics import linalg
from marstab.report import community_figures
from marstab.report.blocks import block
from marstab.report.tables import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURE_INDEX = pd.Index(list(measures.MEASURES), name="measure")
PORTFOLIO_INDEX = pd.Index(what_if.PORTFOLIO, name="measure")


class Transition(NamedTuple):
    """The distribution of log abundances at each step after a known state."""

    mean: pd.DataFrame
    cov: pd.DataFrame


class Setting(NamedTuple):
    """What a system's rows and columns are called, and what is known of its covariates."""

    species: pd.Index
    affected: pd.Index
    cause: pd.Index
    covariates: pd.Index
    guilds: Mapping[str, Sequence[str]] | None
    covariate_means: FloatArray | None = None
    past: Sequence[str] = ()  # with lags, the names of the further states

    @classmethod
    def of(cls, species: Any, covariates: Any, guilds: Any) -> "Setting":
        axes = (pd.Index(species, name=name) for name in ("species", "affected", "cause"))
        return cls._make([*axes, pd.Index(covariates, name="cause"), guilds, None, ()])


def _names(given: Any, labels: Any, prefix: str, count: int) -> pd.Index:
    if given is None and (labels is None or isinstance(labels, pd.RangeIndex)):
        labels = [f"{prefix}{i + 1}" for i in range(count)]
    names = pd.Index(labels if given is None else as_list(given))
    if names.has_duplicates:
        raise ValueError(f"Names must differ: {listing(names[names.duplicated()])}.")
    return names


def _steps(steps: int, B: FloatArray, first: int = 0) -> pd.Index:
    return pd.RangeIndex(first, check_length("steps", steps, B.size, first) + 1, name="step")


class Community:
    """A MAR(1) system without data: x[t] = A + B x[t-1] + C u[t] + w[t].

    Every matrix has the species affected in rows and the cause in columns.
    Labelled inputs are matched by name. Arrays may have one leading axis of
    draws, and every output then gains an outer index level ``draw``.

    Parameters
    ----------
    B : DataFrame or array_like
        Interactions, ``(p, p)``.
    Q : DataFrame or array_like, optional
        Covariance of the process noise w, or its variances.
    A : Series or array_like, optional
        Intercepts. Zero by default.
    C : DataFrame or array_like, optional
        Effects of covariates, ``(p, k)``.
    species, covariates : sequence of str, optional
        Names, where the matrices have none.
    guilds : mapping, optional
        Species by guild, lowest trophic level first, for `sensitivity_sums`.

    Examples
    --------
    >>> Community([[0.6, -0.2], [-0.2, 0.6]], Q=1).modes()["modulus"].round(2).tolist()
    [0.8, 0.4]
    """

    def __init__(
        self,
        B: Any,
        Q: Any = None,
        A: Any = None,
        C: Any = None,
        *,
        species: Sequence[str] | None = None,
        covariates: Sequence[str] | None = None,
        guilds: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        rows = oriented(B).index if isinstance(B, pd.DataFrame) else None
        names = _names(species, rows, "y", np.atleast_1d(B).shape[-1])
        C = np.zeros((len(names), 0)) if C is None else C
        C = oriented(C) if isinstance(C, pd.DataFrame) else C
        count = np.shape(C)[-1] if np.ndim(C) > 1 else 1
        causes = _names(covariates, getattr(C, "columns", None), "x", count)
        parts = [
            as_array("B", B, names, names),
            np.full((len(names),) * 2, np.nan) if Q is None else as_covariance("Q", Q, names),
            as_array("A", np.zeros(len(names)) if A is None else A, names)[..., None],
            as_array("C", C, names, causes),
        ]
        draws = {part.shape[:-2] for part in parts} - {()}
        if len(draws) > 1 or any(len(shape) > 1 for shape in draws):
            raise ValueError(
                "B, Q, A and C may have one leading axis of draws, of one length; "
                f"they have {sorted(draws)}. Reshape them, pooling any chains."
            )
        stack = draws.pop() if draws else ()
        B, noise, A, C = (np.broadcast_to(part, stack + part.shape[-2:]) for part in parts)
        self._set_up(measures.System(B, noise, A[..., 0], C), Setting.of(names, causes, guilds))
        self._has_Q = Q is not None

    def _set_up(self, system: measures.System, setting: Setting) -> None:
        self._system, self._setting, self._has_Q = system, setting, True
        self._B, self._Q, self._A, self._C = system.B, system.Q, system.A, system.C
        self._draws = system.B.shape[:-2]
        self._species, self._affected, self._cause, self._covariates = setting[:4]
        self._states = (
            self._cause.append(pd.Index(setting.past, name="cause"))
            if setting.past
            else self._cause
        )

    def __repr__(self) -> str:
        draws = f", {self._draws[0]} draws" if self._draws else ""
        return f"<Community of {listing(self._species)}{draws}>"

    def _repr_html_(self) -> str:
        return Summary("Community", [block("Interactions B", self.B, most=20)]).as_html()

    def _label(self, values: FloatArray, *axes: pd.Index) -> Any:
        """A table of something that follows from B."""
        if self._system.no_measures:
            warn(Finding("no_measures", self._system.no_measures))
            values = np.full(np.shape(values), np.nan)
        return self._table(values, *axes)

    def _table(self, values: FloatArray, *axes: pd.Index) -> Any:
        """`values` with labels. With lags, the states that have none are cut off."""
        if self._system.past and axes:
            labelled: Any = (..., *(slice(len(axis)) for axis in axes))
            values = values[labelled]
        levels = [pd.RangeIndex(n, name="draw") for n in self._draws]
        levels += [axis.view() for axis in axes]  # so that renaming one changes no other table
        if not levels:
            return float(values)
        if len(levels) == 1:
            return pd.Series(values, index=levels[0], copy=True)
        rows = pd.MultiIndex.from_product(levels[:-1]) if levels[2:] else levels[0]
        flat = values.reshape(len(rows), len(levels[-1]))
        return pd.DataFrame(flat, index=rows, columns=levels[-1], copy=True)

    def _noise(self, what: str) -> FloatArray:
        if not self._has_Q:
            raise ValueError(f"{what} needs the noise covariance: pass Community Q.")
        return self._Q

    def _effects(self, what: str) -> FloatArray:
        if self._covariates.empty:
            raise ValueError(
                f"{what} needs a covariate in C, and this community has none. A fit's moderators "
                "are not among them, since they change B too: compare its community(at=) instead."
            )
        return self._C

    def _check_stationary(self, what: str) -> None:
        stationary, radius = self._system.stationary, self._system.radius
        if not stationary.all():
            where = (
                f"in {(~stationary).sum()} of {stationary.size} draws"
                if self._draws
                else f"(its largest eigenvalue has modulus {radius:.3f})"
            )
            warn(
                Finding(
                    "not_stationary",
                    f"B is not stationary {where}, so {what} NaN.",
                    category=StationarityWarning,
                )
            )

    def _check_meaning(self, *names: str) -> bool:
        """Whether all these measures have a meaning, which with lags only some have."""
        if lacking := any(measures.MEASURES[name].lacks_meaning(self._system) for name in names):
            warn(Finding("needs_one_lag", measures.NEEDS_ONE_LAG))
        return not lacking

    def _state(self, x0: Any) -> FloatArray:
        """With lags, the species were at `x0` in the steps before it too."""
        return as_array("x0", x0, self._species)[..., self._system.species_of_state]

    def _held(self, covariates: Any) -> FloatArray:
        """The values at which the covariates are held."""
        setting = self._setting
        if covariates is None:
            means = setting.covariate_means
            return np.zeros(len(self._covariates)) if means is None else means
        if not isinstance(covariates, str):
            return as_array("covariates", covariates, self._covariates)
        check_choice("covariates", covariates, ("mean",))
        if setting.covariate_means is None:
            raise ValueError("This Community has no data to take a mean of. Pass values.")
        return setting.covariate_means

    def _drift(self, covariates: Any) -> FloatArray:
        return self._A + linalg.apply(self._C, self._held(covariates))

    @property
    def B(self) -> pd.DataFrame:
        """Effect of each species (column) on each species (row)."""
        return self._table(self._B, self._affected, self._states)

    @property
    def Q(self) -> pd.DataFrame | None:
        """Covariance of the process noise, if it was given."""
        labelled = self._table(self._Q, self._affected, self._cause)
        return labelled if self._has_Q else None

    @property
    def A(self) -> pd.Series:
        """Intercepts."""
        return self._table(self._A, self._affected)

    @property
    def C(self) -> pd.DataFrame:
        """Effect of each covariate (column) on each species (row)."""
        return self._table(self._C, self._affected, self._covariates)

    def stability(self) -> pd.Series:
        """Every stability measure. Lower always means more stable.

        Returns
        -------
        Series
            By measure. What needs a stationary distribution is NaN, with a
            warning, where there is none.
        """
        self._check_stationary("return_time and reactivity_mean are")
        self._check_meaning(*MEASURE_INDEX)
        if not self._has_Q:
            warn(Finding("needs_Q", "reactivity_mean is NaN: it needs the noise covariance Q."))
        return self._label(measures.stability(self._system), MEASURE_INDEX)

    def reactivity(self, kind: str = "mean") -> float | pd.Series:
        """One-step growth of perturbations. It depends on the species' scales.

        Parameters
        ----------
        kind : {"mean", "worst", "log"}
            -tr(Q) / tr(V), with V the stationary covariance; the largest
            eigenvalue of B'B, less 1; or the log of B's largest singular value.

        Returns
        -------
        float
        """
        if check_choice("kind", kind, ("mean", "worst", "log")) == "mean":
            self._noise("The mean reactivity")
            self._check_stationary("the mean reactivity is")
        self._check_meaning(f"reactivity_{kind}")
        column = MEASURE_INDEX.get_loc(f"reactivity_{kind}")
        return self._label(measures.stability(self._system)[..., column])

    def stationary_mean(self, covariates: Any = None) -> pd.Series:
        """The long-run mean log abundances, (I - B)^-1 (A + C u).

        Parameters
        ----------
        covariates : mapping, array_like or "mean", optional
            The values u at which the covariates are held, as the model sees them
            (after any log). By default they are at their means in a fit's data, which
            ``"mean"`` says too. A `Community` that has no data holds them at 0.

        Returns
        -------
        Series
        """
        self._check_stationary("the stationary mean is")
        mean = linalg.equilibrium(self._B, self._drift(covariates)[..., None])
        return self._label(mean[..., 0], self._species)

    def stationary_cov(self, covariate_cov: Any = None) -> pd.DataFrame:
        """The long-run covariance V = B V B' + Q of log abundances.

        Parameters
        ----------
        covariate_cov : DataFrame or array_like, optional
            Covariance of the covariates, whose effect is added to Q. This is
            right only if they are serially uncorrelated, which seasons are not.

        Returns
        -------
        DataFrame
        """
        noise = self._noise("The stationary covariance")
        if covariate_cov is not None:
            spread = as_covariance("covariate_cov", covariate_cov, self._covariates)
            noise = noise + self._C @ spread @ self._C.mT
        self._check_stationary("the stationary covariance is")
        return self._label(linalg.lyapunov(self._B, noise), self._affected, self._cause)

    def sensitivity(self, of: str = "det_squared") -> pd.DataFrame:
        """Derivative of a stability measure by each entry of B.

        Parameters
        ----------
        of : str
            Any measure of `stability`.

        Returns
        -------
        DataFrame
            NaN, with a warning, where the measure has no derivative.
        """
        return self._label(self._sensitivity(of), self._affected, self._states)

    def _sensitivity(self, of: str) -> FloatArray:
        if check_choice("of", of, list(MEASURE_INDEX)) == "reactivity_mean":
            self._noise("The mean reactivity")
        gradient = measures.sensitivity(self._system, of)
        if not self._check_meaning(of):
            return gradient
        if measures.MEASURES[of].needs_stationary and not self._system.stationary.all():
            self._check_stationary(f"the sensitivity of {of} is")
        elif np.isnan(gradient).any():
            warn(
                Finding(
                    "no_derivative",
                    f"{of} has no derivative here, so its sensitivity is NaN: B is "
                    "singular or defective, or its leading values are tied.",
                )
            )
        return gradient

    def sensitivity_sums(
        self,
        of: str = "det_squared",
        guilds: Mapping[str, Sequence[str]] | None = None,
        *,
        absolute: bool = True,
        mean: bool = False,
    ) -> pd.Series:
        """Sensitivities summed over kinds of interaction.

        Parameters
        ----------
        of : str
            Any measure of `stability`.
        guilds : mapping, optional
            Species by guild, lowest trophic level first. By default the model's.
        absolute : bool
            Sum the sizes of the sensitivities, so that signs do not cancel.
        mean : bool
            Give the mean for each entry. Sums favour the kind with more entries: p species
            have p effects within species, and p (p - 1) between.

        Returns
        -------
        Series
            ``within_species`` and ``between_species``; with guilds, also
            ``competition`` (inside a guild), ``bottom_up`` and ``top_down``.
        """
        p, whose = len(self._species), self._system.species_of_state
        gradient, own = self._sensitivity(of)[..., :p, :], np.eye(p, dtype=bool)[:, whose]
        kinds = {"within_species": own, "between_species": ~own}
        guilds = self._setting.guilds if guilds is None else guilds
        if guilds:
            level = self._trophic_levels(guilds)
            rise = level[:, None] - level[whose]
            kinds["competition"] = (rise == 0) & ~own
            kinds["bottom_up"], kinds["top_down"] = rise > 0, rise < 0
        gradient = np.abs(gradient) if absolute else gradient
        sums = np.stack([gradient[..., m].sum(axis=-1) for m in kinds.values()], -1)
        if mean:
            sums = sums / [entries.sum() or np.nan for entries in kinds.values()]
        return self._label(sums, pd.Index(list(kinds), name="kind"))

    def _trophic_levels(self, guilds: Mapping[str, Sequence[str]]) -> FloatArray:
        level = np.full(len(self._species), np.nan)
        for rank, (guild, members) in enumerate(guilds.items()):
            for name in as_list(members):
                if name not in self._species:
                    where = f" in guild {guild!r}"
                    raise ValueError(unknown("species", name, self._species, where))
                if level[self._species.get_loc(name)] < rank:
                    raise ValueError(f"{name} is in two guilds. Pass guilds that do not overlap.")
                level[self._species.get_loc(name)] = rank
        return level

    def long_term_change(self, form: str = "equilibrium") -> pd.DataFrame:
        """Lasting change in each mean when a covariate is raised by 1 for good.

        Parameters
        ----------
        form : {"equilibrium", "determinant"}
            ``"equilibrium"`` is (I - B)^-1 C. ``"determinant"`` is B^-1 C, a
            ratio of determinants found in some published work and offered only
            to check it. That formula belongs to models of the change
            x[t] - x[t-1]; with this B it is not where the means end up, and it
            can have the wrong sign.

        Returns
        -------
        DataFrame
        """
        effects = self._effects("The long-term change")
        if check_choice("form", form, ("equilibrium", "determinant")) == "equilibrium":
            self._check_stationary("the long-term change is")
            change = linalg.equilibrium(self._B, effects)
        elif self._system.past:
            raise ValueError('With lags, only form="equilibrium" is defined.')
        elif (np.linalg.matrix_rank(self._B) < len(self._species)).any():
            raise ValueError('B is singular: only form="equilibrium" is defined.')
        else:
            change = np.linalg.solve(self._B, effects)
        return self._label(change, self._affected, self._covariates)

    def transition(self, x0: Any, steps: int, covariates: Any = None) -> Transition:
        """The distribution of log abundances on the way back from a known state.

        Parameters
        ----------
        x0 : mapping or array_like
            Log abundances at step 0.
        steps : int
            The last step.
        covariates : mapping, array_like or "mean", optional
            As for `stationary_mean`.

        Returns
        -------
        mean, cov : DataFrame
            A named tuple; both have the index level ``step``.
        """
        index, start = _steps(steps, self._B), self._state(x0)
        if not self._has_Q:
            warn(
                Finding(
                    "needs_Q", "The transition covariance is NaN: it needs the noise covariance Q."
                )
            )
        mean, cov = responses.transition(self._B, self._Q, self._drift(covariates), start, steps)
        return Transition(
            self._label(mean, index, self._species),
            self._label(cov, index, self._affected, self._cause),
        )

    def modes(self) -> pd.DataFrame:
        """The eigenvalues of B, slowest first; a complex pair is one plane.

        Returns
        -------
        DataFrame
            ``real``, ``imag``, ``modulus``; ``period`` in steps (infinite if the
            mode does not oscillate); and, if Q is known, ``noise_variance`` and
            stationary ``variance`` along the unit eigenvector or in the plane.
        """
        columns = responses.modes(self._B, self._Q)
        if self._has_Q:
            self._check_stationary("the variance of some modes is")
            if np.isnan(columns["noise_variance"]).any():
                warn(
                    Finding(
                        "defective",
                        "B is defective: too few eigenvectors to split the variance by.",
                    )
                )
        else:
            del columns["noise_variance"], columns["variance"]
        table = self._label(
            np.stack(list(columns.values()), axis=-1),
            pd.RangeIndex(1, len(self._states) + 1, name="mode"),
            pd.Index(list(columns)),
        )
        return table[table["imag"] >= 0]

    def eigenvalues(self) -> pd.Series:
        """The modulus of every eigenvalue of B, largest first. A complex pair counts twice.

        Returns
        -------
        Series
        """
        moduli = -np.sort(-np.abs(np.linalg.eigvals(self._B)))
        return self._label(moduli, pd.RangeIndex(1, len(self._states) + 1, name="eigenvalue"))

    def pulse_response(self, steps: int = 10) -> pd.DataFrame:
        """Response B^t of each species (row) to raising one (column) by 1, once.

        Parameters
        ----------
        steps : int
            The last step; the pulse comes at step 0.

        Returns
        -------
        DataFrame
        """
        index = _steps(steps, self._B)
        stack = linalg.powers(self._B, steps)
        return self._label(stack, index, self._affected, self._cause)

    def press_response(self, steps: int = 10, on: str = "species") -> pd.DataFrame:
        """Response of each species (row) to a push of 1 at every step from step 0.

        Parameters
        ----------
        steps : int
            The last step.
        on : {"species", "covariates"}
            Raise each species' growth rate, or each covariate. The latter ends
            at `long_term_change`.

        Returns
        -------
        DataFrame
        """
        index = _steps(steps, self._B)
        total = linalg.powers(self._B, steps).cumsum(axis=-3)
        if check_choice("on", on, ("species", "covariates")) == "species":
            return self._label(total, index, self._affected, self._cause)
        total = total @ self._effects("A press on covariates")[..., None, :, :]
        return self._label(total, index, self._affected, self._covariates)

    def amplification(self, steps: int = 20) -> pd.Series:
        """The amplification envelope: the most that t steps stretch a perturbation.

        Parameters
        ----------
        steps : int
            The last step.

        Returns
        -------
        Series
            The spectral norm of B^t, by step.
        """
        index, p = _steps(steps, self._B), len(self._species)
        norms: Any = np.linalg.matrix_norm(linalg.powers(self._B, steps)[..., :p, :p], ord=2)
        return self._label(norms, index)

    def worst_perturbation(self, steps: int = 1) -> pd.Series:
        """The perturbation of length 1 that reaches the amplification envelope.

        Parameters
        ----------
        steps : int
            The step at which it is to be largest.

        Returns
        -------
        Series
            Signed so that its largest entry is positive.
        """
        direction = responses.worst_perturbation(
            self._B, check_length("steps", steps, self._B.size), len(self._species)
        )
        return self._label(direction, self._species)

    def _shocks(self, what: str, shocks: str) -> FloatArray:
        kind = check_choice("shocks", shocks, ("cholesky", "symmetric"))
        p = len(self._species)
        return np.eye(len(self._states), p) @ responses.shocks(self._noise(what)[..., :p, :p], kind)

    def fevd(self, steps: int = 10, shocks: str = "cholesky") -> pd.DataFrame:
        """Share of each species' forecast-error variance due to each one's noise.

        Parameters
        ----------
        steps : int
            The longest horizon.
        shocks : {"cholesky", "symmetric"}
            How correlated noise is attributed. ``"cholesky"``, as in statsmodels'
            ``VAR``, credits what is shared to the species listed first.
            ``"symmetric"`` does not depend on their order.

        Returns
        -------
        DataFrame
            Each row sums to 1.
        """
        index, impact = _steps(steps, self._B, 1), self._shocks("fevd", shocks)
        parts = responses.forecast_variance(self._B, impact, steps)[..., : len(self._species), :]
        shares = parts / parts.sum(axis=-1, keepdims=True)
        return self._label(shares, index, self._affected, self._cause)

    def variance_sources(self, shocks: str = "symmetric") -> pd.DataFrame:
        """Each species' stationary variance (row), split by whose noise caused it.

        It leaves covariates out. `MAR1Results.variance_partition` has them.

        Parameters
        ----------
        shocks : {"symmetric", "cholesky"}
            How correlated noise is attributed; see `fevd`.

        Returns
        -------
        DataFrame
            Rows sum to the diagonal of `stationary_cov`.
        """
        impact = self._shocks("variance_sources", shocks)
        self._check_stationary("the stationary variance is")
        parts = responses.stationary_variance(self._B, impact)
        return self._label(parts, self._affected, self._cause)

    def scenario(
        self,
        hold: Any = None,
        harvest: Any = None,
        covariates: Any = None,
        *,
        steps: int | None = None,
    ) -> pd.Series:
        """Each species' typical abundance as a multiple of its usual one. States are natural logs.

        Parameters
        ----------
        hold : mapping, optional
            The multiple of its usual abundance at which a species is kept.
        harvest : mapping, optional
            The share of a species that is taken each step, after growth. A negative one stocks.
        covariates : mapping, optional
            What is added to a covariate.
        steps : int, optional
            The steps after the change began. By default, the long run.

        Returns
        -------
        Series
            NaN where the species that are not held have no long run.

        Examples
        --------
        >>> pair = Community([[0.6, 0.2], [-0.1, 0.8]], species=["wolf", "moose"])
        >>> pair.scenario(hold={"wolf": 0.5}).round(2).tolist()
        [0.5, 1.41]
        """
        added = np.nan_to_num(requests.by_name("covariates", covariates, self._covariates, "name"))
        push = requests.push_of(hold, harvest, added, self._species, np.ones(len(self._species)))
        if np.isinf(push.level).any():
            raise ValueError(
                "A multiple in hold must be above 0, since logs cannot say what removal does. The "
                "scenario of a fit can, in its column ricker."
            )
        if steps is None:
            change = what_if.long_run(self._system, push).change
        else:
            change = what_if.after(self._system, [what_if.Phase(push, check_count("steps", steps))])
        if np.isnan(change).any():
            warn(
                Finding(
                    "rest_not_stationary",
                    "The species that are not held are not stationary.",
                    category=StationarityWarning,
                )
            )
        return self._label(np.exp(change), self._species)

    def keystones(self, factor: float = 0.5) -> pd.DataFrame:
        """What holding each species in turn does to the others, in the long run.

        Parameters
        ----------
        factor : float
            The multiple of its usual abundance at which a species is held.

        Returns
        -------
        DataFrame
            ``impact`` is the root mean square of the others' changes in natural log abundance,
            ``most_changed`` the one that changes most, and ``max_eigenvalue`` that of the others.
        """
        level = requests.keystone_level(factor, self._species)
        changes, radii = what_if.each_held(self._system, np.full(len(self._species), level))
        impact, radius = (self._label(x, self._species) for x in (what_if.impacts(changes), radii))
        if self._draws:
            impact, radius = impact.stack(future_stack=True), radius.stack(future_stack=True)
        columns = {"impact": impact, "most_changed": most_changed(changes, self._species)}
        return pd.DataFrame(columns | {"max_eigenvalue": radius})

    def portfolio(self, weights: Any = None) -> pd.DataFrame:
        """How steady the total abundance is, with covariates as in `stationary_mean`.

        The states must be natural logs.

        Parameters
        ----------
        weights : mapping, optional
            What one of each species counts for, such as its mass. One that is left out has 0.

        Returns
        -------
        DataFrame
            ``cv_total``, the ``synchrony`` of Loreau and de Mazancourt (2008) and the
            ``variance_ratio``, as an ``estimate``, and with ``no_links`` but the same means and Q.
        """
        p, noise = len(self._species), self._noise("The portfolio")
        self._check_stationary("the portfolio is")
        centre = linalg.equilibrium(self._B, self._drift(None)[..., None])[..., None, :p, 0]
        (mean, linked), (_, alone) = (
            what_if.lognormal(centre, linalg.lyapunov(B, noise)[..., :p, :p])
            for B in (self._B, what_if.without_links(self._system))
        )
        mean = mean * requests.weights_of(weights, self._species)
        values = np.stack([what_if.portfolio(mean, cov) for cov in (linked, alone)], axis=-1)
        return self._label(values, PORTFOLIO_INDEX, pd.Index(["estimate", "no_links"]))

    def simulate(
        self,
        nobs: int,
        *,
        covariates: Any = None,
        x0: Any = None,
        obs_error: Any = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Simulate log abundances.

        Parameters
        ----------
        nobs : int
            Number of rows.
        covariates : DataFrame, array_like, mapping or "mean", optional
            A row for each step, or one set of values to hold as in `stationary_mean`.
        x0 : mapping or array_like, optional
            The state in the first row. By default it is drawn from the stationary
            distribution at the first row's covariates.
        obs_error : float, mapping or array_like, optional
            Variances, or the covariance, of observation error to add.
        rng : int or Generator, optional
            Seed.

        Returns
        -------
        DataFrame
            With the index of `covariates`, if that is a DataFrame.
        """
        index = pd.RangeIndex(check_length("nobs", nobs, len(self._B)), name="step")
        generator, Q = np.random.default_rng(rng), self._noise("Simulation")
        named = isinstance(covariates, pd.Series) and covariates.index.isin(self._covariates).all()
        if isinstance(covariates, pd.Series) and not named and len(covariates) == nobs > 1:
            covariates = covariates.to_frame(*self._covariates[:1])
        elif not named and np.shape(covariates) == (nobs,) and len(self._covariates) == 1:
            covariates = np.reshape(covariates, (nobs, 1))
        inputs = self._held(covariates)
        if inputs.ndim > 1 and len(inputs) != nobs:
            raise ValueError(f"covariates has {counted(len(inputs), 'row')}: give {nobs}.")
        if isinstance(covariates, pd.DataFrame):
            index = covariates.index.to_flat_index()
        inputs = np.broadcast_to(inputs, (nobs, len(self._covariates)))
        drift = self._A[..., None, :] + inputs @ self._C.mT
        noise = generator.standard_normal(drift.shape)
        if x0 is not None:
            start = self._state(x0)
        elif self._system.stationary.all():
            start = linalg.equilibrium(self._B, drift[..., 0, :, None])[..., 0]
            start += linalg.apply(linalg.matrix_root(self._system.cov), noise[..., 0, :])
        else:
            raise ValueError("B is not stationary, so say where to start: pass x0.")
        path = drift + noise @ linalg.matrix_root(Q)
        path[..., 0, :] = start
        by_row = np.moveaxis(path.reshape(-1, *path.shape[-2:]), 1, 0)  # a view of `path`
        responses.propagate(
            self._B[..., None, :, :], np.zeros(nobs, int), np.arange(nobs) > 0, by_row
        )
        path = path[..., : len(self._species)]
        if obs_error is not None:
            R = as_covariance("obs_error", obs_error, self._species)
            path += generator.standard_normal(path.shape) @ linalg.matrix_root(R)
        return self._table(path, index, self._species)

    def _check_drawable(self) -> None:
        if self._draws:
            raise ValueError("A figure is of one system. Make a Community of one draw.")
        if self._system.no_measures:
            raise ValueError(self._system.no_measures)

    def plot_trajectories(
        self,
        x0: Any,
        steps: int = 50,
        paths: int = 10,
        *,
        covariates: Any = None,
        rng: Seed = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Simulated paths from one state, over their `transition` distribution.

        These are figures 1, 3C and 3D of Ives et al. (2003). A more stable community forgets
        its start sooner, and settles into a narrower band.

        Parameters
        ----------
        x0, steps, covariates
            As for `transition`.
        paths : int
            How many to draw.
        rng : int or Generator, optional
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        self._check_drawable()
        generator, count = np.random.default_rng(rng), check_count("paths", paths, most=1000)
        mean, cov = self.transition(x0, steps, covariates)
        with withheld_warnings():  # `transition` has given them
            drawn = [
                self.simulate(steps + 1, x0=x0, covariates=covariates, rng=generator)
                for _ in range(count)
            ]
        spread = np.sqrt(linalg.diagonal(cov.to_numpy().reshape(*mean.shape, -1)))
        return community_figures.trajectories(mean, spread, np.array(drawn), fig)

    def plot_stationary(
        self,
        species: Any = (0, 1),
        *,
        covariates: Any = None,
        rng: Seed = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Two species' stationary distribution beside their noise, with 200 simulated steps.

        These are figures 3A, 3B, 3E and 3F of Ives et al. (2003). In a more stable community
        the outer ellipse lies closer to the inner, and the arrows reach further in.

        Parameters
        ----------
        species : pair of str or int
        covariates : mapping, array_like or "mean", optional
            As for `stationary_mean`.
        rng : int or Generator, optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        self._check_drawable()
        pair = two_species(self._species, species)
        if not self._system.stationary or self._system.past:
            raise ValueError("This figure needs a stationary B, and one lag.")
        mean = self.stationary_mean(covariates)
        with withheld_warnings():  # `stationary_mean` has given them
            points = self.simulate(200, covariates=covariates, rng=rng).to_numpy()
        expected = mean.to_numpy() + (points - mean.to_numpy()) @ self._B.T
        covs = self._system.cov[np.ix_(pair, pair)], self._Q[np.ix_(pair, pair)]
        return community_figures.stationary(
            mean.iloc[pair], covs, points[:, pair], expected[:, pair], ax
        )

    def plot_pulse_response(self, steps: int = 10, *, fig: "Figure | None" = None) -> "Figure":
        """`pulse_response`, with a panel for each species that is pushed.

        Parameters
        ----------
        steps : int
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        self._check_drawable()
        return community_figures.responses(self.pulse_response(steps), "One push on", fig)

    def plot_press_response(
        self, steps: int = 10, on: str = "species", *, fig: "Figure | None" = None
    ) -> "Figure":
        """`press_response`, with a panel for each species or covariate that is pushed.

        Parameters
        ----------
        steps : int
        on : {"species", "covariates"}
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        self._check_drawable()
        return community_figures.responses(self.press_response(steps, on), "A steady push on", fig)


def most_changed(changes: FloatArray, species: pd.Index) -> Any:
    """For each species that is held, the other that changes most; None if that has no limit."""
    sizes = np.abs(changes) - np.where(np.eye(len(species)), np.inf, 0)
    names = species.to_numpy(object)[sizes.argmax(axis=-1)]
    return np.where(np.isnan(sizes).any(axis=-1), np.array(None), names).ravel()


def community_of(system: measures.System, setting: Setting) -> Community:
    """A `Community` of matrices that need no checking."""
    community = Community.__new__(Community)
    community._set_up(system, setting)
    return community

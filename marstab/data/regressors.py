"""Regressors that are made from the state: a species some steps back, or times a moderator.

They have columns among the covariates, so that least squares and constraints treat them alike.
The filter takes them from the state itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray, check_count
from marstab.data.formula.design import Values
from marstab.data.observation.surveys import SurveyNames

MOST_LAGS = 60


class StateRegressors(NamedTuple):
    """Each is (x - x0) (z - z0), where x is `species` at `lag` steps back and z a moderator.

    With no moderator, the second factor is 1. The origins x0 and z0 are 0 unless it is `centred`.
    """

    column: IntArray  # among the covariates
    species: IntArray
    lag: IntArray
    moderator: IntArray  # its column among the covariates, or -1
    x0: FloatArray
    z0: FloatArray

    @classmethod
    def of(cls, rows: Sequence[tuple[int, int, int, int]] = ()) -> "StateRegressors":
        places = np.array(rows, dtype=np.intp).reshape(-1, 4).T
        return cls._make([*places, *np.zeros((2, len(rows)))])

    def where(self, chosen: Any) -> "StateRegressors":
        return StateRegressors._make(part[chosen] for part in self)

    @property
    def delayed(self) -> "StateRegressors":
        return self.where(self.lag > 1)

    @property
    def moderated(self) -> "StateRegressors":
        return self.where(self.moderator >= 0)

    @property
    def order(self) -> int:
        """The longest lag."""
        return int(self.lag.max(initial=1))

    def centred(self, x0: FloatArray, u0: FloatArray) -> "StateRegressors":
        """These regressors, with products measured from the origins `x0` and `u0`."""
        if not self.column.size:
            return self
        is_product = self.moderator >= 0
        return self._replace(
            x0=np.where(is_product, x0[self.species], 0),
            z0=np.where(is_product, u0[self.moderator], 0),
        )

    def factors(self, u: FloatArray) -> FloatArray:
        """Each regressor's z - z0 along the last axis, from the covariates there."""
        return np.where(self.moderator < 0, 1, u[..., self.moderator] - self.z0)

    def values(self, x: FloatArray, u: FloatArray) -> FloatArray:
        """The regressors along a first axis, from `x`, whose last axes are species and rows."""
        found, factors = np.empty((len(self.lag), *x.shape[:-2], x.shape[-1])), self.factors(u)
        for n, (species, lag) in enumerate(zip(self.species, self.lag, strict=True)):
            found[n] = (np.roll(x[..., species, :], lag, axis=-1) - self.x0[n]) * factors[:, n]
        return found

    def moved(self, coef: FloatArray, to: "StateRegressors") -> FloatArray:
        """The cells of [A, B, C] that give the same steps with the origins of `to`."""
        coef, first_covariate = coef.copy(), 1 + coef.shape[-2]
        for n in np.flatnonzero(self.moderator >= 0):
            slope = coef[..., first_covariate + self.column[n]]
            coef[..., 0] += slope * (self.x0[n] * self.z0[n] - to.x0[n] * to.z0[n])
            coef[..., 1 + self.species[n]] += slope * (to.z0[n] - self.z0[n])
            coef[..., first_covariate + self.moderator[n]] += slope * (to.x0[n] - self.x0[n])
        return coef

    @property
    def plain(self) -> "StateRegressors":
        """These regressors with all origins at 0."""
        return self._replace(x0=0 * self.x0, z0=0 * self.z0)

    def at_zero(self, coef: FloatArray) -> FloatArray:
        """`coef`, as it would be with plain products."""
        return self.moved(coef, self.plain)


def _orders(lags: Any, species: Sequence[str], guilds: Mapping[str, Sequence[str]]) -> list[int]:
    if not isinstance(lags, Mapping):
        return [check_count("lags", lags, most=MOST_LAGS)] * len(species)
    orders = {name: check_count("lags", order, most=MOST_LAGS) for name, order in lags.items()}
    return SurveyNames(species, species, guilds).each("lags", orders, 1)


def with_moderators(values: Values, moderators: Values) -> Values:
    """`values` with each moderator as a covariate too, or units of abundance would matter."""
    new = []
    for j, name in enumerate(moderators.covariates):
        if name not in values.covariates:
            new.append(j)
        elif not np.allclose(
            values.u[:, values.covariates.index(name)], moderators.u[:, j], equal_nan=True
        ):
            raise ValueError(
                f"{name} is written one way in the formula and another in moderators. Write it "
                "alike, or leave it out of the formula: a moderator is a covariate too."
            )
    levels = [
        np.full(x.u.shape, np.nan) if x.levels is None else x.levels for x in (values, moderators)
    ]
    return values._replace(
        u=np.hstack([values.u, moderators.u[:, new]]),
        covariates=values.covariates + [moderators.covariates[j] for j in new],
        aliases=moderators.aliases | values.aliases,
        notes=values.notes + moderators.notes,
        reach=max(values.reach, moderators.reach),
        levels=np.hstack([levels[0], levels[1][:, new]]),
    )


def find_regressors(
    species: Sequence[str],
    covariates: Sequence[str],
    lags: Any,
    moderators: Values | None,
    guilds: Mapping[str, Sequence[str]],
) -> tuple[StateRegressors, list[str], dict[str, list[str]]]:
    """The regressors, their names, and names for sets of them, such as `guild[t-2]` or `*:z`."""
    orders, rows, names = _orders(lags, species, guilds), list[tuple[int, int, int, int]](), []
    suffixes: dict[str, list[str]] = {}  # each way to end a name, and the endings that it means

    def add(i: int, suffix: str, lag: int, moderator: int) -> None:
        rows.append((len(covariates) + len(rows), i, lag, moderator))
        names.append(species[i] + suffix)
        suffixes[suffix] = [suffix]

    for lag in range(2, max(orders) + 1):
        for i in np.flatnonzero(np.array(orders) >= lag).tolist():
            add(i, f"[t-{lag}]", lag, -1)
    if moderators is not None:
        for name in moderators.covariates:
            for i in range(len(species)):
                add(i, f":{name}", 1, covariates.index(name))
        suffixes = {f":{k}": [f":{x}" for x in v] for k, v in moderators.aliases.items()} | suffixes
    aliases, known = {}, set(names)
    for head, members in {**{name: [name] for name in species}, **guilds, "*": species}.items():
        for suffix, endings in suffixes.items():
            if found := [x + end for end in endings for x in members if x + end in known]:
                aliases[head + suffix] = found
    return StateRegressors.of(rows), names, aliases

"""A model with its species, segments and groups in an order that the data decide.

Random numbers are dealt out by position. A simulation with a fixed seed is made on this twin of a
model, so that its result does not depend on the order in which the user listed anything.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.layout import Role
from marstab.data.observation.clusters import Sites
from marstab.data.panel import Panel, StratumMoments
from marstab.numerics.grouping import average
from marstab.specification.specification import Specification
from marstab.specification.state_space import Normal
from marstab.specification.structure import Matrices, Structure


class Order(NamedTuple):
    """Each array has the old position of what comes first, second and so on."""

    species: IntArray
    surveys: IntArray
    covariates: IntArray
    rows: IntArray
    strata: IntArray
    sites: IntArray

    def dealt(self, numbers: FloatArray, columns: IntArray) -> FloatArray:
        """Random `numbers`, as (..., rows, columns), in the user's order of rows and `columns`."""
        return numbers[..., np.argsort(self.rows)[:, None], np.argsort(columns)]


def _picked(items: Sequence[Any], order: IntArray) -> tuple[Any, ...]:
    return tuple(items[k] for k in order)


def _as_they_appear(numbers: IntArray, count: int) -> IntArray:
    """The numbers up to `count` in the order of their first appearance, and then any others."""
    every = np.append(numbers, np.arange(count))
    return every[np.sort(np.unique(every, return_index=True)[1])]


def order_of(panel: Panel, segment: IntArray) -> Order:
    """Species go by their variance, and sets of rows by their mean. Units change neither order."""
    centred = np.nan_to_num(panel.mean - panel.means[: len(panel.species)])
    species = np.argsort((centred**2).mean(axis=0), kind="stable")
    rank = np.argsort(species)
    # Irrational weights keep two plots apart even if their counts have one total.
    level = centred[:, species] @ np.sqrt(np.arange(len(species)) + np.pi)
    group = panel.stratum // panel.n_regimes
    nested = [group, *([] if panel.clusters is None else panel.clusters.number.T), segment]
    keys: list[Any] = []
    for depth in range(1, len(nested) + 1):
        number = np.unique(nested[:depth], return_inverse=True, axis=1)[1].ravel()
        keys += [average(level, number, number.max() + 1)[number].round(10), number]
    rows = np.lexsort(keys[::-1])
    groups = _as_they_appear(group[rows], len(panel.group_rows))

    covariates, made = np.arange(len(panel.covariates)), panel.regressors
    by_species = np.lexsort((rank[made.species], made.lag, made.moderator))
    covariates[made.column] = made.column[by_species]
    covariates[panel.covariates_of(Role.ABSENCE)] = panel.absences[:, species].ravel()
    sites = panel.sites
    return Order(
        species,
        np.argsort(rank[panel.surveys.species], kind="stable"),
        covariates,
        rows,
        (groups[:, None] * panel.n_regimes + np.arange(panel.n_regimes)).ravel(),
        np.arange(0) if sites is None else _as_they_appear(sites.number[rows], len(sites.names)),
    )


def _sites(sites: Sites, order: Order) -> Sites:
    return Sites(
        np.argsort(order.sites)[sites.number],
        np.argsort(order.strata)[sites.group[order.sites]],
        sites.labels[order.sites],
        list(_picked(sites.names, order.sites)),
        sites.centres[np.ix_(order.sites, order.species)],
        sites.spread[np.ix_(order.species, order.species)],
    )


def _with_columns_in(order: Order, panel: Panel) -> Panel:
    species, surveys, covariates = order[:3]
    rank, both = np.argsort(species), np.append(species, len(species) + covariates)
    size, variance = (x if x is None else x[..., surveys] for x in panel.conditions[:2])
    made = panel.regressors
    made = made.where(np.searchsorted(made.column, covariates[made.column]))
    clusters, times = panel.clusters, panel.times
    if clusters is not None:
        centres = {
            name: x.reshape(panel.n_levels, -1)[:, species].ravel()
            for name, x in clusters.learnt_centres.items()
        }
        clusters = clusters._replace(learnt_centres=centres)
    if times is not None:
        is_free, unbounded = times.coding.is_free[species], times.coding.unbounded[:, surveys]
        times = times._replace(coding=times.coding._replace(is_free=is_free, unbounded=unbounded))
    return replace(
        panel,
        y=panel.y[..., surveys],
        u=panel.u[:, covariates],
        species=_picked(panel.species, species),
        covariates=_picked(panel.covariates, covariates),
        surveys=replace(
            panel.surveys,
            names=_picked(panel.surveys.names, surveys),
            species=rank[panel.surveys.species[surveys]],
            families=_picked(panel.surveys.families, surveys),
        ),
        conditions=panel.conditions._replace(size=size, variance=variance),
        clusters=clusters,
        times=times,
        regressors=made._replace(column=panel.regressors.column, species=rank[made.species]),
        present=None if panel.present is None else panel.present[:, species],
        learnt_moments=StratumMoments._make(part[:, both] for part in panel.moments),
        learnt_means=panel.means[both],
    )


def _with_rows_in(order: Order, panel: Panel) -> Panel:
    rows, strata, regimes = order.rows, order.strata, panel.regimes
    if regimes is not None and regimes.groups:
        groups = strata[:: panel.n_regimes] // panel.n_regimes
        regimes = regimes._replace(groups=_picked(regimes.groups, groups))
    taken = panel.take(rows, panel.contiguous[rows], False)
    return replace(
        taken,
        u=panel.u[rows],
        stratum=np.argsort(strata)[taken.stratum],
        strata=_picked(panel.strata, strata) if panel.strata else (),
        regimes=regimes,
        sites=taken.sites and _sites(taken.sites, order),
        has_step=panel.has_step[rows],
        presample=None if panel.presample is None else panel.presample[rows],
        learnt_moments=StratumMoments._make(part[strata] for part in panel.moments),
        learnt_means=panel.means,
    )


def _matrices(m: Matrices, order: Order, old: Panel, new: Panel) -> Matrices:
    species, surveys, strata = order.species, order.surveys, order.strata
    variables, errors, intercepts = (
        [getattr(old, names).index(name) for name in getattr(new, names)]
        for names in ("variable_names", "error_names", "intercept_names")
    )
    columns = np.concatenate([[0], 1 + species, 1 + len(species) + order.covariates])

    def cut(part: FloatArray, *axes: Any) -> FloatArray:
        return part[np.ix_(*axes)] if part.size else part

    return m._replace(
        coef=cut(m.coef, strata, species, columns),
        Q=cut(m.Q, strata, variables, variables),
        R=cut(m.R, strata, errors, errors),
        D=cut(m.D, strata, surveys),
        family=cut(m.family, strata, surveys),
        V=cut(m.V, strata, intercepts, intercepts),
        G=cut(m.G, strata, intercepts, species),
        arma=cut(m.arma, strata),
        L=cut(m.L, strata, species),
        rho=cut(m.rho, strata),
        dB=cut(m.dB, order.sites, species, species),
        x0=cut(m.x0, old.run[order.rows[new.firsts]], species),
    )


def in_order(spec: Specification, order: Order) -> tuple[Specification, IntArray]:
    """The twin of a model, and the old places of its parameters."""
    old, choices = spec.structure, spec.choices
    panel = _with_rows_in(order, _with_columns_in(order, spec.panel))
    index, constant, weight = (
        _matrices(part, order, spec.panel, panel) for part in (old.index, old.constant, old.weight)
    )
    cells = np.concatenate([part.ravel() for part in index])
    params = _as_they_appear(cells[cells >= 0], old.size)
    place = np.append(np.argsort(params), -1)
    structure = Structure(
        Matrices._make(place[part] for part in index),
        constant,
        weight,
        names=_picked(old.names, params),
        lower=old.lower[params],
        upper=old.upper[params],
        reference=int(np.argsort(order.strata)[old.reference]),
        told_to_vary=old.told_to_vary[order.strata],
        time_columns=old.time_columns,
        leverage=old.leverage[order.strata],
    )
    if (start := choices.known_start) is not None:
        cov = start.cov[np.ix_(order.species, order.species)]
        choices = choices._replace(known_start=Normal(start.mean[order.species], cov))
    if choices.off_zero is not None:
        choices = choices._replace(off_zero=choices.off_zero[order.strata])
    return Specification.of(panel, structure, choices), params


def triangular_root(spec: Specification, params: FloatArray, root: FloatArray) -> FloatArray:
    """Another root of the same covariance, with which draws do not depend on any origin.

    A new origin adds to each parameter only multiples of those before it in this order: slopes on
    moderators, all else, the effects of covariates, and intercepts.
    """
    structure, panel = spec.structure, spec.panel
    moderated = panel.columns.covariates[panel.regressors.moderated.column]
    rank = np.where(structure.is_coefficient & ~spec.effects.all, 2, 1)
    rank[structure.uses(structure.index.coef[..., moderated])] = 0
    rank[structure.uses(structure.index.A)] = 3
    order = np.argsort(rank, kind="stable")
    free = root[order[~structure.at_bound(params)[order]]]
    return root @ np.linalg.solve(np.linalg.cholesky(free @ free.T), free).T

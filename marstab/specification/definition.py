"""From a model's rows and keywords to its `Specification`."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from marstab._base import FloatArray, as_list, counted, is_number, listing
from marstab._findings import Finding, Keyword, Refused, passing
from marstab.data import quality
from marstab.data.build import build_panel
from marstab.data.formula.design import Formula
from marstab.data.layout import Role
from marstab.data.learnt import Learnt, SiteName
from marstab.data.observation.surveys import SurveyNames
from marstab.data.panel import Labels, Panel
from marstab.data.source import Source
from marstab.data.time.grid import show
from marstab.data.time_effects import about_unbounded
from marstab.dynamics.inputs import as_array, as_covariance
from marstab.numerics import linalg
from marstab.specification import capabilities, regimes, sizes
from marstab.specification.constraints import implied
from marstab.specification.constraints.names import Names, ObservationNames
from marstab.specification.options import Options
from marstab.specification.parameters import build_structure
from marstab.specification.parts.cluster_start import ClusterRuns
from marstab.specification.specification import Choices, Specification
from marstab.specification.state_space import Normal
from marstab.specification.variation import check_variation


@dataclass(frozen=True)
class Definition:
    """What the user gave, and what was made of it."""

    source: Source
    options: Options
    spec: Specification
    labels: Labels
    keyword_findings: tuple[Finding, ...]

    @cached_property
    def data_findings(self) -> list[Finding]:
        """What is suspect in the data."""
        return list(quality.in_model(self.source, self.spec.panel, self.labels.grid))

    @property
    def names(self) -> Names:
        """All that its constraints can refer to."""
        return _names(self.spec.panel.without_regimes, self.labels, self.options)

    @property
    def observation_names(self) -> Names:
        """All that the constraints on D can refer to."""
        panel = self.spec.panel.without_regimes
        return _observation_names(panel, self.labels, self.options.guild_members)

    def with_options(self, options: Options) -> "Definition":
        return define(self.source, options)

    def with_boundary(self, boundary: str) -> "Definition":
        """The same model, whose fits treat a variance of zero in this way."""
        if boundary == self.options.boundary:
            return self
        return replace(self, options=replace(self.options, boundary=boundary))

    def as_selected(self, rules: list[str]) -> "Definition":
        """The model with the further constraints that a search chose."""
        every = as_list(self.options.constraints) + rules
        return self.with_options(replace(self.options, constraints=every, selected=tuple(rules)))

    def with_deviations(
        self, deviations: dict[SiteName, FloatArray], spread: FloatArray
    ) -> "Definition":
        """The model with what a fit has learnt of its sites."""
        learnt = replace(self.source.learnt, deviations=deviations, spread=spread)
        return define(replace(self.source, learnt=learnt), self.options, for_fitting=False)

    @property
    def options_on_grid(self) -> Options:
        """The options with the step that was found, so that other rows get the same."""
        return replace(self.options, step=self.labels.grid.step)

    def keeping_learnt(self, source: Source, *, appended: bool) -> Source:
        """Other rows, or these with more `appended`, to be read with what these have taught."""
        panel, intercepts, old = self.spec.panel, self.spec.intercepts, self.source.learnt
        learnt = Learnt(panel.by_name(np.stack(panel.moments, axis=1)), panel.means)
        if intercepts is not None:
            centres = np.hstack([runs.centres for runs in intercepts.levels])
            learnt = replace(learnt, x0_centres=panel.without_regimes.by_name(centres))
        if panel.present is not None:
            products = implied.cross_products(panel.without_regimes, self.source)
            learnt = replace(learnt, absence_products=panel.without_regimes.by_name(products))
        if (sites := panel.sites) is not None:
            centres_by_name = dict(zip(sites.names, sites.centres, strict=True))
            learnt = replace(
                learnt, site_centres=centres_by_name, deviations=old.deviations, spread=old.spread
            )
        if panel.times is not None:
            learnt = replace(learnt, times=tuple(panel.times.coding))
        if appended:
            rows = len(self.source.table)
            learnt = replace(
                learnt, fitted_rows=old.fitted_rows or rows, appended_at=(*old.appended_at, rows)
            )
        return replace(source, learnt=learnt)

    @property
    def options_to_refit(self) -> Options:
        """`options_on_grid`, without what was found of these rows' factors."""
        return replace(self.options_on_grid, idle_levels=None)

    def at_means(self) -> "Definition":
        """The same model, with parameters that hold at the moderators' means."""
        if not self.spec.panel.moderators.size:
            return self
        return self.with_options(replace(self.options, moderator_origin="means"))


def with_formula_trend(source: Source, options: Options) -> tuple[Source, Options]:
    """`source` and `options`, made to agree on whether there is an intercept.

    That decides how factors are coded.
    """
    if not isinstance(source.design, Formula):
        return source, options
    design = replace(source.design, intercept=options.trend == "c")
    trend = options.trend if design.terms.intercept else "n"
    return replace(source, design=design), replace(options, trend=trend)


def panel_of(source: Source, options: Options) -> tuple[Panel, Labels]:
    """The panel that `options` make of `source`."""
    return build_panel(
        source,
        step=options.step,
        duplicates=options.duplicates,
        missing_exog=options.missing_exog,
        covariates_in=options.covariates_in,
        latent={name: x.order for name, x in (options.latent or {}).items()},
        conditional=options.start == "conditional",
        family=options.family,
        states=options.states or {},
        guilds=options.guild_members,
        lags=options.lags,
        continuous=bool(options.continuous),
        centred=options.moderator_origin == "means",
        time_effects=options.time_effects,
        groups_have_intercepts="A" in options.varying,
        factors=options.factors,
        breaks=options.breaks,
    )


def _runs(panel: Panel, labels: Labels) -> list[tuple[int, str] | None]:
    """Each run's group, and what tells it from the others in that group."""
    grid, live = labels.grid, panel.firsts[~panel.idle[panel.firsts]]
    cut = Counter(grid.segment[live].tolist())
    several = Counter(panel.stratum[live].tolist())
    runs: dict[int, tuple[int, str]] = {}
    for row in live.tolist():
        words = []
        if grid.keys.segment is not None and several[panel.stratum[row]] > 1:
            words.append(show(grid.keys.segment.iloc[row]))
        if cut[grid.segment[row]] > 1:
            words.append(show(grid.keys.time.iloc[row]))
        runs[row] = (int(panel.stratum[row]), "".join(f",{word}" for word in words))
    return [runs.get(row) for row in panel.firsts.tolist()]


def _choices(source: Source, options: Options, panel: Panel) -> Choices:
    known = None
    if options.start == "known":
        mean, cov = options.initialization
        mean = [mean] * len(panel.species) if is_number(mean) else mean
        known = Normal(
            as_array("The initial mean", mean, panel.species),
            as_covariance("The initial covariance", cov, panel.species),
        )
    no_measures = None
    if terms := source.design.feedback:
        takes_lags = panel.interval is None and panel.present is None
        delay = f"; for a delay, pass {Keyword('lags')}" if takes_lags else ""
        no_measures = (
            f"The right side has {listing(terms)}, made from a species on the left, so B is "
            f"not the whole feedback and its measures are NaN. Leave that out to get them{delay}."
        )
    return Choices(options.start, known, no_measures, options.shrink)


def _check_variances(spec: Specification, labels: Labels) -> None:
    """Refuse samples that would have no variance."""
    panel, observation, p = spec.panel, spec.observation, len(spec.panel.species)
    H = observation.sampling(spec.structure.matrices(np.ones(spec.structure.size))).H
    exact = (linalg.diagonal(H) == 0)[observation.kind] & np.isfinite(panel.series)
    exact &= ~panel.by_series(np.broadcast_to(panel.surveys.are_raw, panel.y.shape), False)
    copies = exact @ np.eye(len(spec.dynamics.slots), p)[observation.variable]
    if (copies > 1).any():
        row, i = np.argwhere(copies > 1)[0]
        what = "several samples" if (panel.surveys.species == i).sum() > 1 else "replicates"
        raise Refused(
            Finding(
                "exact_replicates",
                f"{panel.species[i]} has {what} {labels.grid.keys.where(row)} but no observation "
                "error to tell them apart.",
                [
                    passing(obs_error="diagonal"),
                    *[passing(duplicates="mean")] * (what == "replicates"),
                ],
                keywords=["duplicates"],
            )
        )
    pinned = (copies > 0) & spec.first_state.certain & ~panel.has_step[:, None]
    if pinned.any():
        row, i = np.argwhere(pinned)[0]
        raise ValueError(
            f"With this initialization and no observation error, {panel.species[i]} has no "
            f"variance {labels.grid.keys.where(row)}, so the likelihood is undefined. Use "
            f"{Keyword('initialization', 'conditional')}, or begin with an empty row."
        )


def _about_error_labels(source: Source, options: Options, names: Names) -> Iterator[Finding]:
    if isinstance(options.obs_error, dict):
        columns = set(source.design.columns) - {*names.species, *names.guilds}
        for word in columns & {x for x in options.obs_error.values() if isinstance(x, str)}:
            yield Finding(
                "column_as_label",
                f"{word!r} in obs_error is only a label for an estimated variance: the column of "
                "that name is not read. Choose another word, or pass it as "
                f"{Keyword('obs_variance')}.",
            )


def _random_form(panel: Panel, options: Options, level: int) -> tuple[bool, list[str]]:
    """Whether a level has clusters enough for covariances, and whose first values differ."""
    assert panel.clusters is not None
    runs, name = ClusterRuns(panel, level), panel.clusters.labels[level].names[-1]
    if level and runs.heads.sum() == ClusterRuns(panel, level - 1).heads.sum():
        raise ValueError(
            f"Each {panel.clusters.labels[level].names[-2]} has one {name}, so their intercepts "
            "cannot be told apart. List the outermost first in random, or keep one."
        )
    count, own_means = int(runs.heads.sum()), panel.n_strata if "A" in options.varying else 1
    if count < own_means + 2:
        among = f" among {counted(panel.n_strata, 'group')}" if own_means > 1 else ""
        raise ValueError(
            f"{name} has {counted(count, 'level')} with data{among}, too few for a random "
            f"intercept, which needs {own_means + 2}. Pass it as {Keyword('groups')} with "
            f"{Keyword('varying', 'A')} instead."
        )
    spread = np.sqrt(panel.moments.variance[:, : len(panel.species)].max(axis=0))
    differs = np.abs(runs.centred_x0).max(axis=0) > 1e-6 * spread
    return count - own_means >= 2 * (len(panel.species) + 1), list(compress(panel.species, differs))


def _observation_names(panel: Panel, labels: Labels, guilds: dict[str, list[str]]) -> Names:
    surveys = panel.surveys
    sets = SurveyNames(surveys.names, [panel.species[i] for i in surveys.species], guilds).sets
    return ObservationNames(
        surveys.names, surveys.covariates, labels.obs_aliases, sets, panel.strata
    )


def _names(panel: Panel, labels: Labels, options: Options) -> Names:
    added = [("B", int(i)) for i in panel.regressors.species]
    for number, columns in enumerate(panel.absences):
        added += [("B" if number else "A", -1)] * len(columns)
    added += [("T", -1)] * len(panel.covariates_of(Role.TIME))
    moderators = panel.moderators.tolist()
    guilds, aliases = options.guild_members, labels.aliases
    are_rates = panel.interval is not None
    return Names(
        panel.species, panel.covariates, aliases, guilds, panel.strata, added, moderators, are_rates
    )


def _about_keywords(spec: Specification, labels: Labels, options: Options) -> Iterator[Finding]:
    """Keywords that do less than they seem to."""
    yield from about_unbounded(spec.panel)
    if options.shrink is not None and spec.penalty is None:
        yield Finding(
            "nothing_to_shrink", "shrink does nothing here: no effect between species is free."
        )
    if options.continuous and labels.longest_lag:
        yield (
            Finding(
                "lag_counts_visits",
                "In continuous time lag() counts visits, and not steps, so its delay differs from "
                "row to row. For a fixed delay, compute that column beforehand.",
            )
        )


def define(source: Source, options: Options, *, for_fitting: bool = True) -> Definition:
    """Check and compile a model. Rows `for_fitting` must vary; others may be few."""
    by_regime, labels = panel_of(source, options)
    panel = by_regime.without_regimes  # of which the keywords speak
    sizes.check_matrices(by_regime)
    if for_fitting:
        check_variation(panel)
        regimes.check_steps(by_regime)
    if panel.clusters is not None and options.random_form is None:
        forms = [_random_form(panel, options, level) for level in range(panel.n_levels)]
        options = replace(options, random_form=forms)
    if options.idle_levels is None:
        idle = implied.idle_levels(panel, labels.aliases, options.trend == "c")
        options = replace(options, idle_levels=idle)
    names = _names(panel, labels, options)
    runs = _runs(panel, labels) if options.start == "estimated" else []
    observed = _observation_names(panel, labels, options.guild_members)
    structure, findings = build_structure(options, panel, names, observed, runs, source)
    findings += _about_error_labels(source, options, observed)
    if panel.moderators.size and options.moderator_origin is None:
        if options.shrink is not None or implied.depends_on_origins(structure, panel):
            return define(source, replace(options, moderator_origin="means"), for_fitting=False)
        options = replace(options, moderator_origin="zero")
    if options.breaks:
        structure = regimes.with_regimes(structure, by_regime, names)
    spec = Specification.of(by_regime, structure, _choices(source, options, panel))
    capabilities.check_features(spec)
    _check_variances(spec, labels)
    findings += _about_keywords(spec, labels, options)
    return Definition(source, options, spec, labels, tuple(findings))

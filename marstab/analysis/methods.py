"""The report's paragraph of methods, with its references."""

from collections.abc import Callable, Iterator

import marstab
from marstab._base import conjoined, counted, listing
from marstab.analysis.analysis import Analysis
from marstab.checks import verdicts
from marstab.checks.sensitivity import SensitivityAnalysis
from marstab.checks.table import Use, in_words
from marstab.data.formula.design import Columns, Formula
from marstab.fit import wording
from marstab.fit.fitted import Fitted
from marstab.fit.random_walks import is_random_walk
from marstab.hypothesis import links
from marstab.narrative import check_sentences
from marstab.narrative.evidence import Evidence
from marstab.report.blocks import Block
from marstab.treatments.whole_plots import whole_plots

_REFERENCES = {
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289-300.",
    "Chung et al. 2013": "Chung, Y., Rabe-Hesketh, S., Dorie, V., Gelman, A. and Liu, J. (2013). "
    "A nondegenerate penalized likelihood estimator for variance parameters in multilevel models. "
    "Psychometrika 78, 685-709.",
    "Dennis et al. 1991": "Dennis, B., Munholland, P. L. and Scott, J. M. (1991). Estimation of "
    "growth and extinction parameters for endangered species. Ecological Monographs 61, 115-143.",
    "Dennis and Ponciano 2014": "Dennis, B. and Ponciano, J. M. (2014). Density-dependent "
    "state-space model for population-abundance data with unequal time intervals. Ecology 95, "
    "2069-2076.",
    "Durbin and Koopman 2012": "Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by "
    "State Space Methods, 2nd edition. Oxford University Press.",
    "Ives et al. 2003": "Ives, A. R., Dennis, B., Cottingham, K. L. and Carpenter, S. R. (2003). "
    "Estimating community stability and ecological interactions from time-series data. "
    "Ecological Monographs 73, 301-330.",
    "Minka 2001": "Minka, T. P. (2001). Expectation propagation for approximate Bayesian "
    "inference. Proceedings of the 17th Conference on Uncertainty in Artificial Intelligence, "
    "362-369.",
    "Seabold and Perktold 2010": "Seabold, S. and Perktold, J. (2010). statsmodels: econometric "
    "and statistical modeling with Python. Proceedings of the 9th Python in Science Conference, "
    "92-96.",
}


Cite = Callable[[str], str]  # from a key of _REFERENCES to its citation in the text
_MATRICES = {
    "A": "intercepts",
    "B": "interactions",
    "C": "effects of covariates",
    "D": "effects on samples",
    "Q": "process covariance",
    "R": "observation error",
}


def _right_side(design: Columns | Formula) -> str:
    return (
        design.text.rpartition("~")[2].strip()
        if isinstance(design, Formula)
        else listing(design.right)
    )


def _model(fitted: Fitted, cite: Cite) -> Iterator[str]:
    panel, source, options = fitted.panel, fitted.definition.source, fitted.definition.options
    kind = f"multivariate autoregressive model of order {panel.regressors.order}"
    work, how = "Ives et al. 2003", "in steps of"
    if panel.interval is not None:
        kind, work = "multivariate Ornstein-Uhlenbeck model", "Dennis and Ponciano 2014"
        how = "in continuous time, with a unit of"
    if is_random_walk(fitted):
        kind, work = "model of random walks with drift", "Dennis et al. 1991"
    series = listing((wording.scale_label(fitted, name) for name in fitted.surveys), 30)
    step = f", {how} {fitted.labels.grid.step}" if fitted.labels.grid.keys.timed else ""
    values = counted(fitted.counted.sum(), "value")
    yield f"We fitted a {kind} {cite(work)} to {series}: {values}{step}."
    if source.design.right:
        yield f"The covariates were {_right_side(source.design)}."
    if segment := source.key_columns.get("segment"):
        yield f"No step joined one {segment} to another."
    if len(panel.group_rows) > 1:
        own = wording.joined([_MATRICES[name] for name in fitted.varying] or ["series"])
        column = source.key_columns.get("group", "group")
        yield f"The groups, by {column}, could differ in their {own}."
    for date, letters in (options.breaks or {}).items():
        yield f"The {wording.joined([_MATRICES[x] for x in letters])} could change at {date}."
    if options.constraints:
        yield f"We set these constraints: {'; '.join(options.constraints)}."
    if (moderators := source.measurement.moderators) is not None:
        yield f"The interactions changed linearly with {_right_side(moderators)}."
    if panel.present is not None:
        yield "A species had no state and no effect while it was absent."
    if panel.clusters is not None:
        yield f"Each {wording.joined(source.measurement.random_levels)} had random intercepts."
    if source.measurement.random_B:
        yield (
            f"Each {source.measurement.random_B} had its own interactions, drawn from a normal "
            "distribution around its group's, and tests counted those as the replicates."
        )
    if panel.times is not None:
        yield "Each species had an intercept at each time, which all segments shared."
    if scale := source.measurement.noise_scale:
        yield f"The process noise in each step was proportional to {scale}."
    if panel.n_factors:
        yield f"We estimated {counted(panel.n_factors, 'hidden AR(1) driver')} of all species."
    if options.latent:
        yield f"We modelled {wording.joined(list(options.latent))} as latent, seen with error."


def _samples(fitted: Fitted) -> Iterator[str]:
    surveys, measured = fitted.panel.surveys, fitted.definition.source.measurement
    if not surveys.are_normal:
        for family, own in surveys.by_family():
            yield f"Samples of {listing(fitted.surveys[own], 30)} were taken as {family.title}."
    if efforts := measured.columns_of("exposure"):
        yield f"The effort of each sample was {wording.joined(efforts)}."
    if not surveys.are_the_species:
        yield f"The series were of the populations {wording.joined(list(fitted.species))}."
    if surveys.covariates:
        yield f"What was seen depended on {wording.joined(surveys.covariates)}."
    if fitted.spec.observation.has_error:
        how = "estimated" if fitted.spec.observation.estimates_error else "taken as known"
        yield f"Observation error was {how}."
    elif surveys.are_normal:
        yield "We assumed no observation error."


def _checks(analysis: SensitivityAnalysis, evidence: Evidence) -> Iterator[str]:
    fitted, tested = analysis.amended, list(analysis.amendments.tests)
    if tested:
        yield f"We tested the residuals for {in_words(fitted, tested)}, each at 1%."
    if added := check_sentences.amendments(analysis):
        yield f"We refitted the model with {conjoined(added)}."
    if analysis.inflation > 1:
        yield "Standard errors allowed for the correlation among segments."
    if evidence.links is not None:
        if names := list(verdicts.alternatives(analysis)):
            words = in_words(fitted, names)
            yield f"A link had to stay supported, with its sign, when we allowed for {words}."
        if evidence.links.table["robust"].any():
            tried = [x.name for x, found in analysis.outcomes(Use.RIVAL) if found.is_plausible]
            yield f"We call a link robust if it stayed supported beside {in_words(fitted, tried)}."
    if evidence.effects is not None and whole_plots(fitted):
        yield "A covariate that was constant within each segment had the segments as replicates."
    if evidence.envelope is not None and evidence.stability.ends is not None:
        yield "The interval for the half-life is from a bootstrap, calibrated by test inversion."
        envelope = evidence.envelope
        if envelope.leader != "amended":
            leader = in_words(fitted, [envelope.leader])
            yield f"Its estimate is from a model with {leader}, which rejected the simpler one."
        if names := [name for name in envelope.members if name not in ("amended", "fitted")]:
            yield f"It spans the intervals of the models with {in_words(fitted, names)}."


def _inference(analysis: Analysis, cite: Cite) -> Iterator[str]:
    fitted = analysis.fitted
    how, computed_by, source = fitted.estimator.description
    how += f", computed by {computed_by}" if computed_by else ""
    how += f" {cite(source)}" if source else ""
    if fitted.estimate.peaks:
        how += f", from {counted(len(fitted.estimate.peaks), 'start')}"
    yield f"We estimated the parameters by {how}."
    if fitted.estimate.replaced is not None:
        yield (
            "That maximum had a variance of zero, so we added a weak penalty on the logs of the "
            f"variances {cite('Chung et al. 2013')}."
        )
    if fitted.estimator.shrunk.any():
        yield "The ridge shrank the effects between species towards zero."
    if analysis.selection is not None:
        yield f"We chose which effects to keep by {analysis.selection.ic.upper()}."
    if links.can_be_tested(fitted):
        where = "" if analysis.selection is None else " in the full model"
        yield (
            f"We gave each effect between species a t test and interval{where}, with the rate of "
            f"false discoveries held at 5% {cite('Benjamini and Hochberg 1995')}."
        )
    if analysis.sensitivity is not None:
        yield from _checks(analysis.sensitivity, analysis.evidence)
    if (boot := analysis.boot) is not None:
        yield (
            f"The 95% intervals for the stability of the model as written come from a {boot.kind} "
            f"bootstrap of {boot.n:,} replicates, calibrated by test inversion."
        )
        if boot.refit == "states":
            yield (
                "Each replicate was least squares on simulated states, plus a normal error for "
                "the information that the samples miss."
            )
    if analysis.validation is not None:
        yield "We scored forecasts of rows held out in time, beside those of simpler models."
    statsmodels = f"statsmodels {cite('Seabold and Perktold 2010')}"
    yield f"We used marstab {marstab.__version__} and {statsmodels}."


def methods(analysis: Analysis) -> list[Block]:
    """The paragraph, and the works that it cites."""
    cited, fitted = set(), analysis.fitted

    def cite(key: str) -> str:
        cited.add(key)
        return f"({key})"

    text = " ".join([*_model(fitted, cite), *_samples(fitted), *_inference(analysis, cite)])
    works = [work for key, work in _REFERENCES.items() if key in cited]
    return [Block("", notes=[text]), Block("References", notes=works)]

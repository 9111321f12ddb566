"""What replaces a maximum at which Q is singular, or a sampling variance is zero.

Such a maximum is common with sampling error, since the data hardly tell that from process noise.
Its B is poor, and its errors take the lost variance as known. The replacement is the maximum of
the likelihood with a `Barrier`.
"""

from dataclasses import replace

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.estimation.base import Estimate, Estimator, FitOptions, Replaced
from marstab.estimation.dispatch import choose, summed_ends

BOUNDARIES = ("auto", "allow")


def lost_variances(estimator: Estimator, params: FloatArray) -> BoolArray:
    """The parameters that call for a barrier. Random intercepts may well have no variance."""
    structure = estimator.spec.structure
    return estimator.on_boundary(params) & ~structure.uses(structure.index.V)


def off_the_boundary(estimator: Estimator, plain: Estimate, options: FitOptions) -> Estimate:
    """`plain`, with each independent block that has lost a variance fitted again."""
    spec, blocks = estimator.spec, estimator.independent_blocks
    lost = lost_variances(estimator, plain.params)
    if not lost.any():
        return plain
    # A start at a variance of zero has no height under the barrier.
    if options.start_params is not None:
        options = replace(options, start_params=None, starts=options.starts or 1)
    strata_of_blocks = (
        spec.structure.independent_strata() if blocks[1:] else [np.arange(spec.panel.n_strata)]
    )
    params, strata, ends = plain.params.copy(), np.zeros(spec.panel.n_strata, dtype=bool), []
    converged, sites = True, plain.sites
    for (block, at), own in zip(blocks, strata_of_blocks, strict=True):
        found = Estimate(plain.params[at], plain.method, plain.converged)
        if lost[at].any():
            every = np.ones(block.spec.panel.n_strata, dtype=bool)
            found = choose(block.spec.kept_off_zero(every)).fit(options)
            params[at], strata[own], sites = found.params, True, found.sites
        converged &= found.converged
        ends.append(block.ends(found))
    return Estimate(
        params, plain.method, converged, summed_ends(ends), sites, Replaced(plain, strata)
    )

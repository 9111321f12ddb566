"""Simulated populations that follow ecological models, and not a line through their logs."""

import numpy as np

BURN_IN = 100


def _run(step, start, rows):
    x = [np.asarray(start, dtype=float)]
    for _ in range(rows + BURN_IN):
        x.append(step(x[-1]))
    return np.array(x[-rows:])


def overcompensating(rng, p, rows):
    """Logs of unlinked Ricker populations that cycle, and the largest modulus of their slopes."""
    growth = rng.uniform(2.1, 3, p)
    x = _run(lambda x: x - growth * np.expm1(x) + rng.normal(0, 0.1, p), np.zeros(p), rows)
    return x, growth.max() - 1


def prey_of_unseen_predators(rng, p, rows):
    """Logs of unlinked prey. Each cycles with a predator of its own, which is not counted."""
    growth, attack, death = rng.uniform([0.3, 0.5, 0.3], [0.6, 1.0, 0.6], (p, 3)).T

    def step(x):
        prey, predator = np.expm1(x)
        rates = [-growth * prey - attack * predator, death * prey]
        return x + rates + rng.normal(0, 0.12, (2, p))

    growth = np.maximum(growth, 1.15 * attack * death)  # The cycles then die down without noise.
    return _run(step, np.zeros((2, p)), rows)[:, 0]


def stage_structured(rng, p, rows):
    """Logs of the adults of unlinked species, whose young take two or three steps to mature."""
    delay, survival = rng.integers(2, 4, p), rng.uniform(0.2, 0.6, p)
    fecundity = (1 - survival) * np.exp(rng.uniform(2, 3, p))

    def step(past):  # The first row has the adults of now, and the others those of before.
        parents = past[delay - 1, np.arange(p)]
        adults = survival * past[0] + fecundity * parents * np.exp(-parents)
        return np.vstack([adults * np.exp(rng.normal(0, 0.12, p)), past[:-1]])

    return np.log(_run(step, np.ones((3, p)), rows)[:, 0])

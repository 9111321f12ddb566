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


def _competitors(rng):
    """Three species' rates of growth, and how much each holds the others back."""
    crowding = rng.uniform(0, 0.5, (3, 3))
    np.fill_diagonal(crowding, 1)
    return rng.uniform(0.5, 1, 3), crowding / crowding.sum(axis=1, keepdims=True)


def gompertz(rng):
    """A community's growth in log abundance, from its abundances. Each kind rests at 1."""
    growth, crowding = _competitors(rng)
    return lambda n: -growth * (np.log(n) @ crowding.T)


def ricker(rng):
    growth, crowding = _competitors(rng)
    return lambda n: growth * (1 - n @ crowding.T)


def beverton_holt(rng):
    growth, crowding = _competitors(rng)
    return lambda n: growth - np.log1p(np.expm1(growth) * (n @ crowding.T))


def predator_and_prey(rng):
    """The predator comes first. Both grow as Ricker had it, and the predator is its own rival."""
    growth, attack, gain, crowding = rng.uniform([0.5, 0.2, 0.2, 0.1], [0.9, 0.5, 0.5, 0.3])
    return lambda n: (n - 1) @ np.array([[-crowding, gain], [-attack, -growth]]).T


def saturating_predator(rng):
    """The same, with a predator that can eat only so much (Rosenzweig and MacArthur)."""
    growth, attack, gain, handling = rng.uniform([0.6, 0.2, 0.3, 0.1], [0.9, 0.4, 0.6, 0.5])

    def rates(n):
        predator, prey = np.moveaxis(n, -1, 0)
        eaten = (1 + handling) / (1 + handling * prey)
        of_prey = growth * (1 - prey) - attack * (predator * eaten - 1)
        return np.stack([gain * (prey * eaten - 1) - 0.1 * (predator - 1), of_prey], axis=-1)

    return rates


def course(rates, noise, hold=None):
    """Log abundances under some `noise`, with the first species held at any log abundance."""
    x = np.zeros(noise.shape)
    for t in range(1, len(x)):
        x[t] = x[t - 1] + rates(np.exp(x[t - 1])) + noise[t]
        if hold is not None:
            x[t, ..., 0] = hold
    return x


def chaotic_pair(rng, rows, has_links):
    """Logs of two chaotic Ricker populations with little noise, which may compete weakly."""
    growth = rng.uniform(2.75, 3.05, 2)
    crowding = np.eye(2) + has_links * rng.uniform(0.03, 0.1, (2, 2)) * (1 - np.eye(2))

    def step(x):
        return x + growth * (1 - crowding @ np.exp(x)) + rng.normal(0, 0.01, 2)

    return _run(step, rng.normal(0, 0.1, 2), rows)

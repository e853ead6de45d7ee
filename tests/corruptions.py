"""Ordinary ways in which a table goes wrong."""

import numpy as np


def _column(make):
    def corrupt(rows, rng):
        rows[:, 3] = make(rows, rng)
        return rows

    return corrupt


def _with_outlying_row(rows, rng):
    rows[5] *= 100
    return rows


def _with_outlying_value(rows, rng):
    rows[5, 3] = -9999 * rows.std(axis=0).max()
    return rows


def _rounded(values):
    return np.round(values / values.std(axis=0)) * values.std(axis=0)


# Faults of one recording, which new rows will not have.
FAULTS = {
    "stuck column": _column(lambda x, rng: x[0, 3] + 1e-7 * x[:, 3].std() * rng.standard_normal(len(x))),
    "dead column": _column(lambda x, rng: 0),
    "quiet column": _column(lambda x, rng: x[:, 3].mean() + 0.01 * (x[:, 3] - x[:, 3].mean())),
    "rows twice": lambda x, rng: np.vstack([x, x]),
    "some rows again": lambda x, rng: np.vstack([x, x[:8], x[:3]]),
    "replicates": lambda x, rng: (
        x.repeat(3, axis=0) + 0.05 * x.std(axis=0) * rng.standard_normal((3 * len(x), x.shape[1]))
    ),
    "outlying row": _with_outlying_row,
    "outlying value": _with_outlying_value,
}
# Properties of a source, which its new rows have too.
PROPERTIES = {
    "copied column": _column(lambda x, rng: x[:, 4]),
    "rare column": _column(lambda x, rng: x[:, 3].std() * (np.arange(len(x)) % 14 == 2)),
    "rounded column": _column(lambda x, rng: _rounded(x[:, 3])),
    "large column": _column(lambda x, rng: 1e4 * x[:, 3]),
    "small column": _column(lambda x, rng: 1e-4 * x[:, 3]),
    "a total": _column(lambda x, rng: x[:, 4:].sum(axis=1)),
    "rows sum to zero": lambda x, rng: x - x.mean(axis=1, keepdims=True),
    "discrete values": lambda x, rng: _rounded(x),
}
CORRUPTIONS = FAULTS | PROPERTIES


def corrupted(name, side, target, background, held_out):
    """Return copies of the three tables, corrupted on one `side`, or on "both"."""
    rng, corrupt = np.random.default_rng(0), CORRUPTIONS[name]
    if side != "target":
        background = corrupt(background.copy(), rng)
    if side != "background" and name in PROPERTIES:
        target, held_out = np.split(corrupt(np.vstack([target, held_out]), rng), [len(target)])
    elif side != "background":
        target = corrupt(target.copy(), rng)
    return target, background, held_out

"""Which rows a permutation test may shuffle, so that it holds its level exactly.

Only groups of equal size are exchangeable. So each group is cut down to the smallest size in its stratum, and groups
are permuted within their strata. Duplicate rows count once.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np


class Stratum(NamedTuple):
    """Groups that keep equally many rows."""

    groups: np.ndarray  # their numbers, the target's first
    in_target: int  # how many of them are the target's

    @property
    def permutations(self) -> int:
        """The number of different shuffles."""
        return math.comb(len(self.groups), self.in_target)


class Exchangeable(NamedTuple):
    """The rows that are tested, of both sets stacked with the target first."""

    rows: np.ndarray  # their increasing numbers
    group_of_row: np.ndarray
    target_rows: int
    strata: list[Stratum]


def exchangeable_rows(
    group_of_row: np.ndarray,
    target_groups: int,
    duplicate_labels: np.ndarray,
    tie_break_keys: np.ndarray,
    rng: np.random.Generator,
) -> Exchangeable:
    """Choose rows, given each one's group, a label that its duplicates share, and a key that orders its group."""
    # One of each set of duplicates is kept at random. A value that both sets have by chance then goes to either set.
    shuffled = rng.permutation(len(duplicate_labels))
    rows = shuffled[np.unique(duplicate_labels[shuffled], return_index=True)[1]]
    sizes = np.bincount(group_of_row[rows], minlength=group_of_row.max() + 1)
    kept = _rows_to_keep(sizes, target_groups)

    rows = rows[np.lexsort((tie_break_keys[rows], group_of_row[rows]))]
    rank_in_group = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[group_of_row[rows]]
    rows = np.sort(rows[rank_in_group < kept[group_of_row[rows]]])
    of_each_size = [np.flatnonzero(kept == size) for size in np.unique(kept[kept > 0])]
    strata = [Stratum(groups, int(np.sum(groups < target_groups))) for groups in of_each_size]
    return Exchangeable(rows, group_of_row[rows], int(kept[:target_groups].sum()), strata)


def _rows_to_keep(sizes: np.ndarray, target_groups: int) -> np.ndarray:
    """Cut the range of the sizes into the strata that give most power, and return the rows that each group keeps.

    A stratum with a and b groups of k rows is worth ab / (a + b) times k if rows are independent, and times 1 if a
    group's rows are duplicates. The root of k lies between. One with no group of one set is worth nothing, and left
    out.
    """
    distinct = np.unique(sizes[sizes > 0])
    own, theirs = (np.searchsorted(np.sort(part), [*distinct, np.inf]) for part in np.split(sizes, [target_groups]))

    def worth(start: int, stop: int) -> float:
        a, b = own[stop] - own[start], theirs[stop] - theirs[start]
        return float(a * b / (a + b) * distinct[start] ** 0.5)

    best: list[tuple[float, list[int]]] = [(0.0, [0])]  # for the first so many sizes: their worth, and their cuts
    for stop in range(1, len(distinct) + 1):
        choices = [(total + worth(start, stop), [*cuts, stop]) for start, (total, cuts) in enumerate(best)]
        best.append(max(choices, key=lambda choice: choice[0]))
    kept = np.zeros_like(sizes)
    for start, stop in itertools.pairwise(best[-1][1]):
        if worth(start, stop):
            kept[(sizes >= distinct[start]) & (sizes <= distinct[stop - 1])] = distinct[start]
    return kept


class Shuffles:
    """A seeded stream of ways to choose the target's rows, which does not depend on how many are taken at a time."""

    def __init__(self, chosen: Exchangeable, seed: int) -> None:
        self._chosen = chosen
        first = np.random.default_rng(seed)
        self._generators = [first, *first.spawn(len(chosen.strata) - 1)]

    def take(self, count: int) -> np.ndarray:
        """Return a mask of the target's rows, (count, rows), for each of the next shuffles."""
        in_target = np.zeros((count, self._chosen.group_of_row.max() + 1), bool)
        for stratum, rng in zip(self._chosen.strata, self._generators, strict=True):
            order = np.tile(np.arange(len(stratum.groups)), (count, 1))
            in_target[:, stratum.groups] = rng.permuted(order, axis=1) < stratum.in_target
        return in_target[:, self._chosen.group_of_row]

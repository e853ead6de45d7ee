"""`pss.permutation_test`: does the target have directions with more variance than the background, beyond chance?"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pss._backend.arrays import Array, epsilon, has_values, namespace, place, to_numpy
from pss._backend.constants import identity
from pss._backend.linalg import inverse_cholesky, linalg
from pss._backend.memory import block_entries
from pss._backend.precision import full_precision
from pss._backend.tracing import fused, outside_compilation
from pss._eigen.routes import LARGEST_EXACT
from pss._input.checks import refuse_non_finite
from pss._input.dataset import DataSet
from pss._input.datasets import read, reconcile
from pss._input.groups import group_codes
from pss._input.moments import Moments
from pss._input.numbers import whole_number
from pss._input.rows import Rows
from pss._input.stacking import stacked
from pss._input.suspicions import warn
from pss._linalg.columns import unit_columns
from pss._linalg.masks import as_type, count, take_rows
from pss._prepared import Prepared
from pss._steps.options import Options
from pss._steps.spectrum import leading_axes, lifted

_MOST_SCORES, _ROWS_FOR_EACH_SCORE = 30, 3
_LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest:
    """The result of `pss.permutation_test`. Its arrays have the input's namespace, device and floating type.

    Attributes
    ----------
    ratios : array, shape (components,)
        The largest ratios of the target's variance to the background's, falling.
    p_values : array, shape (components,)
        The share of shuffles, the observed one among them, whose largest ratio reaches each.
    null : array, shape (reps,)
        The largest ratio of each shuffle.
    """

    ratios: Array
    p_values: Array
    null: Array

    def __repr__(self) -> str:
        ratios, p_values, null = map(to_numpy, (self.ratios, self.p_values, self.null))
        found = significant(self)
        at_least = "at least " * (found == len(ratios))
        directions = "direction has" if found == 1 else "directions have"
        return "\n".join(
            [
                f"Permutation test with {len(null)} shuffles",
                f"  {at_least}{found} {directions} more variance in the target than chance gives (p <= {_LEVEL})",
                "  component  variance ratio  p-value",
                *(
                    f"  {i:9}  {ratio:14.3g}  {p:7.3f}"
                    for i, (ratio, p) in enumerate(zip(ratios, p_values, strict=True))
                ),
                f"  the largest ratio of a shuffle is under {np.quantile(null, 1 - _LEVEL):.3g} in 19 of 20",
            ]
        )


def significant(test: PermutationTest) -> int:
    """Count the components whose p-value is 0.05 or less, in whatever floating type it was rounded."""
    return int(np.sum(to_numpy(test.p_values) <= _LEVEL * (1 + 1e-6)))


@outside_compilation
def permutation_test(
    target: Any, background: Any, components: int = 5, reps: int = 999, groups: Any = None, seed: int = 0
) -> PermutationTest:
    """Test how many directions have more variance in the target than shuffling the rows between the sets would give.

    Both sets are stacked, standardised, and reduced to k = min(30, min(n_X, n_Y) / 3) principal scores, none of
    which looks at the set that a row is from. The statistics are the generalised eigenvalues of the two sets'
    covariances of those scores. The null hypothesis is that both sets have one law, so a target that is merely
    noisier is rejected too.

    Parameters
    ----------
    target, background : array, frame, AnnData or sparse matrix, shape (n_X, p) and (n_Y, p)
        As in `pss.fit`, but with their rows, without gaps, and not a batch.
    components : int
        How many ratios to test, at most k.
    reps : int
        The number of shuffles.
    groups : pair of sequences, shape (n_X,) and (n_Y,), optional
        A label for each row of each set, such as its mouse. Whole groups are then shuffled. A label in one set has
        nothing to do with the same label in the other, and None makes each row its own group.
    seed : int
        The same seed gives the same shuffles on every backend.

    Returns
    -------
    PermutationTest

    Warns
    -----
    UserWarning
        If there are too few groups or shuffles for any p-value to reach 0.05.
    """
    components, reps = whole_number(components, "components", least=1), whole_number(reps, "reps", least=1)
    options = Options(seed=seed)
    sets, _ = reconcile([_rows_of(target, "target"), _rows_of(background, "background")])
    own, theirs = sets[0].all_rows(), sets[1].all_rows()
    assert own is not None
    assert theirs is not None
    group_of_row, own_groups = _group_of_each_row(groups, own, theirs)
    sizes = np.sort(np.bincount(group_of_row))
    # Groups of unequal size can leave a shuffled set with fewer rows than either has.
    fewest = int(sizes[: min(own_groups, len(sizes) - own_groups)].sum())
    width = min(_MOST_SCORES, min(own.n, theirs.n) // _ROWS_FOR_EACH_SCORE, own.p, max(fewest - 2, 0))
    if components > width:
        raise ValueError(
            f"components={components}, but sets of {own.n} and {theirs.n} rows and {own.p} columns"
            f"{'' if groups is None else ', in these groups,'} allow {width}. "
            + ("Ask for fewer." if width else "Pass at least 3 rows in each, however they are shuffled.")
        )
    _warn_if_out_of_reach(len(sizes), own_groups, reps)

    with full_precision(own.like):
        xp, scores = namespace(own.like), _principal_scores(own, theirs, width, options)
        observed = _ratios_of(scores, (group_of_row < own_groups)[None, :])[0, :components]
        rng, null = np.random.default_rng(options.seed), []
        chunk = max(1, 2 * block_entries(scores) // (len(group_of_row) * width // 2 + 8 * width**2))
        for start in range(0, reps, chunk):
            ranks = np.tile(np.arange(len(sizes)), (min(chunk, reps - start), 1))
            in_target = (rng.permuted(ranks, axis=1) < own_groups)[:, group_of_row]
            null.append(_ratios_of(scores, in_target)[:, 0])
        largest = xp.concat(null, axis=0)
        # A shuffle that repeats the observed sets must count, whatever the rounding.
        reached = count(largest >= observed[:, None] * (1 - epsilon(scores) ** 0.5))
        return PermutationTest(observed, (1 + as_type(reached, scores)) / (1 + reps), largest)


def _rows_of(data: Any, name: str) -> DataSet:
    if data is None or isinstance(data, Moments | Prepared):
        kind = "None" if data is None else f"a {type(data).__name__}"
        raise TypeError(f"{name} is {kind}, which has no rows to shuffle. Pass the rows themselves.")
    rows = read(data, name)
    if rows.batch:
        raise ValueError(f"{name} is a batch of {rows.batch} data sets, but the test takes one. Pass one at a time.")
    return rows


def _group_of_each_row(groups: Any, own: Rows, theirs: Rows) -> tuple[np.ndarray, int]:
    """Number the groups of the stacked rows, the target's first, and count those."""
    if groups is None:
        groups = None, None
    if not isinstance(groups, tuple | list) or len(groups) != 2:
        raise ValueError("groups must be a pair, (the target's labels, the background's). Use None for single rows.")
    first, second = (
        np.arange(data.n) if labels is None else group_codes(labels, data)
        for labels, data in zip(groups, (own, theirs), strict=True)
    )
    own_groups = int(first.max(initial=-1)) + 1
    return np.concatenate([first, second + own_groups]), own_groups


def _warn_if_out_of_reach(groups: int, own_groups: int, reps: int) -> None:
    if groups <= 1 / _LEVEL and (ways := math.comb(groups, own_groups)) < 1 / _LEVEL:
        warn(
            f"groups has too few groups: {own_groups} and {groups - own_groups} can be shuffled in only {ways} ways, "
            f"so no p-value can truly reach {_LEVEL}. Collect more groups."
        )
    elif reps + 1 < 1 / _LEVEL:
        warn(f"reps={reps} is too few for any p-value to reach {_LEVEL}. Use at least 19, and better 999.")


def _principal_scores(own: Rows, theirs: Rows, width: int, options: Options) -> Array:
    """Return the leading scores, (n_X + n_Y, width), of the standardised stack, as orthonormal columns."""
    xp, both = namespace(own.like), stacked(own.unnamed(), theirs.unnamed(), "the stacked rows").centred(True)
    assert both.mean is not None
    squares = both.column_squares()
    if has_values(squares) and not bool(xp.all(xp.isfinite(squares))):
        refuse_non_finite(theirs if bool(xp.all(xp.isfinite(own.column_squares()))) else own)
    varies = squares > both.n * (4 * epsilon(squares) * both.mean) ** 2
    if has_values(squares) and not bool(xp.any(varies)):
        raise ValueError("target and background are constant, so there is no variance to compare. Pass data that vary.")
    both = both.in_units(xp.where(varies, squares, xp.inf))
    exact = min(both.n, both.p) <= LARGEST_EXACT
    # An iteration finds the leading directions better if it carries more of them.
    values, axes = leading_axes(
        both, width if exact else 2 * width, replace(options, solver="exact" if exact else "auto")
    )
    return unit_columns(both.times(lifted(both, values, axes[..., :width], True)))


def _ratios_of(scores: Array, in_target: np.ndarray) -> Array:
    """Return the falling variance ratios, (shuffles, k), for each way, (shuffles, rows), to choose the target."""
    sizes = in_target.sum(axis=1)
    # Only the smaller set is gathered, since the two scatters add up to that of all rows.
    smaller = 2 * sizes.mean() <= in_target.shape[1]
    chosen = in_target if smaller else ~in_target
    numbers = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    present = np.take_along_axis(chosen, numbers, axis=1).astype(float)
    return _ratios(scores, place(numbers, scores), place(present, scores), bool(smaller))


@fused
def _ratios(scores: Array, numbers: Array, present: Array, target_chosen: bool) -> Array:
    xp, (rows, width) = namespace(scores), scores.shape
    chosen = take_rows(scores, numbers) * present[..., None]
    size, total = xp.sum(present, axis=-1)[:, None, None], present[:, None, :] @ chosen
    products, rest = chosen.mT @ chosen, xp.sum(scores, axis=0) - total
    inside = (products - total.mT * total / size) / (size - 1)
    outside = (scores.mT @ scores - products - rest.mT * rest / (rows - size)) / (rows - size - 1)
    own, theirs = (inside, outside) if target_chosen else (outside, inside)
    # A direction in which the background does not move gets a huge ratio, and one in which neither set does, 0.
    rounding = 10 * width * epsilon(scores) / ((rows - size if target_chosen else size) - 1)
    whitener = inverse_cholesky(theirs + rounding * identity(width, scores))
    return xp.maximum(xp.flip(linalg("eigvalsh", whitener @ own @ whitener.mT), axis=-1), 0.0)

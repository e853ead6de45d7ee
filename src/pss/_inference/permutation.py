"""`pss.permutation_test`: does the target have directions with more variance than the background, beyond chance?"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, Array, epsilon, has_values, namespace, to_device, to_numpy
from pss._backend.cached import identity
from pss._backend.cholesky import inverse_cholesky
from pss._backend.linalg import linalg
from pss._backend.memory import block_entries
from pss._backend.precision import full_precision
from pss._backend.tracing import jit_on_jax, outside_compilation
from pss._core.outliers import warn_of_outliers
from pss._core.prepared import Prepared
from pss._eigen.routes import LARGEST_EXACT
from pss._inference.exchangeable import Shuffles, Stratum, exchangeable_rows
from pss._input.checks import refuse_non_finite
from pss._input.concatenation import concatenate_rows
from pss._input.dataset import DataSet
from pss._input.groups import group_codes
from pss._input.moments import Moments
from pss._input.option_checks import whole_number
from pss._input.options import Options
from pss._input.reading import read, reconcile
from pss._input.rows import Rows, float_like
from pss._input.time_order import require_oldest_first
from pss._input.user_warnings import warn
from pss._linalg.columns import column_squares, finite_or_zero, unit_columns
from pss._linalg.masks import as_type, count, full, pad, sum_of, take_rows
from pss._steps.duplicates import duplicate_labels
from pss._steps.serial_correlation import block_length, block_numbers, longest_block, serial_correlation
from pss._steps.spectrum import leading_axes, lift_eigenvectors

_MAX_SCORES, _ROWS_FOR_EACH_SCORE = 30, 3
_LEVEL = 0.05
_MAX_SHORTENING = 3  # of the blocks, before the level is clearly exceeded
_KEY_CYCLES = 1000  # in a mean length: far more than a group's rows differ by, far less than their rounding


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest:
    """The result of `pss.permutation_test`. Its arrays have the input's namespace, device and floating type.

    Attributes
    ----------
    ratios : array, shape (components,)
        The largest ratios of the target's variance to the background's, decreasing.
    p_values : array, shape (components,)
        The fraction of shuffles, the observed one among them, whose largest ratio reaches each.
    null : array, shape (reps,)
        The largest ratio of each shuffle.
    """

    ratios: AnyArray
    p_values: AnyArray
    null: AnyArray

    def __repr__(self) -> str:
        ratios, p_values, null = map(to_numpy, (self.ratios, self.p_values, self.null))
        n_significant = significant(self)
        at_least = "at least " * (n_significant == len(ratios))
        directions = "direction has" if n_significant == 1 else "directions have"
        return "\n".join(
            [
                f"Permutation test with {len(null)} shuffles",
                f"  {at_least}{n_significant} {directions} more variance in the target than chance gives "
                f"(p <= {_LEVEL})",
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
    target: Any,
    background: Any,
    components: int = 5,
    reps: int = 999,
    groups: Any = None,
    seed: int = 0,
    *,
    time_series: bool = False,
) -> PermutationTest:
    """Test how many directions have more variance in the target than shuffling the rows between the sets would give.

    Both sets are stacked, standardised, and reduced to k = min(30, min(n_X, n_Y) / 3) principal scores, none of
    which looks at the set that a row is from. The statistics are the generalised eigenvalues of the two sets'
    covariances of those scores. The null hypothesis is that both sets have one distribution, so a target that is merely
    noisier is rejected too. Duplicate rows count once.

    Parameters
    ----------
    target, background : array, frame, AnnData or sparse matrix, shape (n_X, p) and (n_Y, p)
        As in `pss.fit`, but with their rows, without missing values, and not a batch.
    components : int
        How many ratios to test, at most k.
    reps : int
        The number of shuffles.
    groups : pair of sequences, shape (n_X,) and (n_Y,), optional
        A label for each row of each set, such as its mouse. Whole groups are then shuffled. A label in one set has
        nothing to do with the same label in the other, and None makes each row its own group. Only groups of one
        size can change places, so larger ones are cut down to the size of those that they are shuffled with.
    seed : int
        The same seed gives the same shuffles on every backend.
    time_series : bool
        The rows of each set are in time order. Contiguous blocks are then shuffled, whose length follows the serial
        correlation of the principal scores. `groups` take precedence.

    Returns
    -------
    PermutationTest

    Warns
    -----
    FitWarning
        Of an outlying row or value, which raises the ratios of the shuffles and so hides real differences.
    UserWarning
        If there are too few groups or shuffles for any p-value to reach 0.05, or too few rows are left for all
        `components`. Those that cannot be tested have a ratio of 0 and a p-value of 1. Also if neighbouring rows
        are clearly correlated and neither `groups` nor `time_series` is given, or a series is too short for its blocks.
    """
    components, reps = whole_number(components, "components", minimum=1), whole_number(reps, "reps", minimum=1)
    options = Options(seed=seed, time_series=time_series)
    sets, _ = reconcile([_rows_of(target, "target"), _rows_of(background, "background")])
    own, theirs = sets[0].all_rows(), sets[1].all_rows()
    assert own is not None
    assert theirs is not None
    group_of_row, own_groups = _group_of_each_row(groups, own, theirs)
    if components > (allowed := _scores_allowed(own.n, theirs.n, own.p)):
        raise ValueError(
            f"components={components}, but sets of {own.n} and {theirs.n} rows and {own.p} columns allow {allowed}. "
            + ("Ask for fewer." if allowed else "Pass at least 3 rows in each.")
        )

    with full_precision(own.like):
        xp, both = (
            namespace(own.like),
            concatenate_rows(own.without_labels(), theirs.without_labels(), "the stacked rows"),
        )
        standardised = _standardise(both, own, theirs)
        for data in (own, theirs):
            warn_of_outliers(data)
            if options.time_series:
                require_oldest_first(data.index, data.name)
        if groups is None and options.time_series:
            all_scores = _principal_scores(standardised, allowed, options)
            group_of_row, own_groups = _group_of_each_row(_blocks_in_time(all_scores, own.n), own, theirs)
        rng = np.random.default_rng([options.seed, 1])
        keys = (
            np.zeros(both.n)
            if own_groups == own.n and group_of_row[-1] == both.n - 1
            else _tie_break_keys(standardised, rng)
        )
        chosen = exchangeable_rows(group_of_row, own_groups, duplicate_labels(both), keys, rng)
        n_target, n = chosen.target_rows, len(chosen.rows)
        width = _scores_tested(n_target, n - n_target, own.p, components)
        _warn_if_out_of_reach(chosen.strata, reps)
        if n < both.n:
            own, theirs = own.with_rows(chosen.rows[:n_target]), theirs.with_rows(chosen.rows[n_target:] - own.n)
            standardised = _standardise(concatenate_rows(own, theirs, both.name), own, theirs)

        scores = _principal_scores(standardised, width, options)
        if groups is None and not options.time_series:
            _warn_of_serial_correlation(scores, n_target)
        observed = pad(_ratios_of(scores, (np.arange(n) < n_target)[None, :])[0, :components], (components,))
        shuffles = Shuffles(chosen, options.seed)
        chunk = max(1, 2 * block_entries(scores) // (n * width // 2 + 8 * width**2))
        null = [_ratios_of(scores, shuffles.take(min(chunk, reps - start)))[:, 0] for start in range(0, reps, chunk)]
        largest = xp.concat(null, axis=0)
        # A shuffle that repeats the observed sets must count, whatever the rounding.
        reached = count(largest >= observed[:, None] * (1 - epsilon(scores) ** 0.5))
        return PermutationTest(observed, (1 + as_type(reached, scores)) / (1 + reps), largest)


def _scores_allowed(n_target: int, n_background: int, p: int) -> int:
    smaller = min(n_target, n_background)
    return max(min(_MAX_SCORES, smaller // _ROWS_FOR_EACH_SCORE, smaller - 2, p), 0)


def _scores_tested(n_target: int, n_background: int, p: int, components: int) -> int:
    """Return the number of scores for the rows that are left. There are as many as `components`, if that can be."""
    width = min(max(_scores_allowed(n_target, n_background, p), components), min(n_target, n_background) - 2)
    left = f"Counting duplicates once and equally many rows of each group leaves {n_target} and {n_background} rows"
    if width < 1:
        raise ValueError(f"{left}, but the test needs 3 in each set. Pass more groups, or more different rows.")
    if width < components:
        warn(f"{left}, so only {width} of components={components} can be tested. Collect more groups.")
    return width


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


def _each_set(scores: Array, n_target: int) -> list[Rows]:
    """Return the two sets' scores, each about its own mean."""
    like = float_like(scores)
    return [Rows("scores", part, like).centred(True) for part in (scores[:n_target, :], scores[n_target:, :])]


def _blocks_in_time(scores: Array, n_target: int) -> list[np.ndarray]:
    """Label each set's rows by their block. The length suits the most persistent score, and changes of variance."""
    xp, parts = namespace(scores), [rows.take(None) for rows in _each_set(scores, n_target)]

    def autocorrelations(series: list[Array]) -> Array:
        lagged = sum_of(xp.sum(x[1:, :] * x[:-1, :], axis=0) for x in series)
        return finite_or_zero(lagged / sum_of(column_squares(x) for x in series))

    log_lengths = [xp.log(column_squares(x.mT) + epsilon(x) ** 2)[:, None] for x in parts]
    of_variance = autocorrelations([x - xp.mean(x) for x in log_lengths])
    wanted = int(to_numpy(block_length(xp.max(xp.concat([autocorrelations(parts) ** 2, of_variance])))))
    sizes = n_target, scores.shape[0] - n_target
    length = longest_block(wanted, sizes)
    if wanted > _MAX_SHORTENING * length:
        warn(
            f"The rows are so strongly correlated that blocks of {wanted} would be needed, but sets of {sizes[0]} and "
            f"{sizes[1]} rows allow only {length}. The p-values are too small. Collect a longer series."
        )
    return [block_numbers(n, length) for n in sizes]


def _warn_of_serial_correlation(scores: Array, n_target: int) -> None:
    ones = full(1.0, scores.shape[-1:], scores)
    for name, rows in zip(("target", "background"), _each_set(scores, n_target), strict=True):
        if has_values(scores) and bool(serial_correlation(rows, ones).is_clear):
            warn(
                f"Each row of the {name} is correlated with the next, so the p-values are too small. If the rows are "
                "in time order, pass time_series=True. If they are sorted by subject, pass groups=."
            )
            return


def _warn_if_out_of_reach(strata: list[Stratum], reps: int) -> None:
    groups, own_groups = sum(len(one.groups) for one in strata), sum(one.in_target for one in strata)
    if groups <= 1 / _LEVEL and (permutations := math.prod(one.permutations for one in strata)) < 1 / _LEVEL:
        warn(
            f"groups has too few groups: {own_groups} and {groups - own_groups} can be shuffled in only "
            f"{permutations} ways, so no p-value can truly reach {_LEVEL}. Collect more groups."
        )
    elif reps + 1 < 1 / _LEVEL:
        warn(f"reps={reps} is too few for any p-value to reach {_LEVEL}. Use at least 19, and better 999.")


def _standardise(both: Rows, own: Rows, theirs: Rows) -> Rows:
    """Return the stack of two sets about its mean, with columns of equal length."""
    xp, both = namespace(own.like), both.centred(True)
    assert both.mean is not None
    squares = both.column_squares()
    if has_values(squares) and not bool(xp.all(xp.isfinite(squares))):
        refuse_non_finite(theirs if bool(xp.all(xp.isfinite(own.column_squares()))) else own)
    varies = squares > both.n * (4 * epsilon(squares) * both.mean) ** 2
    if has_values(squares) and not bool(xp.any(varies)):
        raise ValueError("target and background are constant, so there is no variance to compare. Pass data that vary.")
    return both.standardised_by(xp.where(varies, squares, xp.inf))


def _tie_break_keys(standardised: Rows, rng: np.random.Generator) -> np.ndarray:
    """Derive a pseudo-random key from the later digits of each row's length, so that row order does not matter."""
    lengths = standardised.row_squares()
    if not has_values(lengths):
        return rng.random(standardised.n)
    host = to_numpy(lengths).astype(float)
    return (_KEY_CYCLES * host / host.mean() + rng.random()) % 1


def _principal_scores(both: Rows, width: int, options: Options) -> Array:
    """Return the leading scores, (n_X + n_Y, width), of the standardised stack, as orthonormal columns."""
    exact = min(both.n, both.p) <= LARGEST_EXACT
    # An iteration finds the leading directions better if it carries more of them.
    values, axes = leading_axes(
        both, width if exact else 2 * width, replace(options, solver="exact" if exact else "auto")
    )
    return unit_columns(both.times(lift_eigenvectors(both, values, axes[..., :width], True)))


def _ratios_of(scores: Array, in_target: np.ndarray) -> Array:
    """Return the decreasing variance ratios, (shuffles, k), for each way, (shuffles, rows), to choose the target."""
    # Only the smaller set is gathered, since the two scatters add up to that of all rows.
    smaller = bool(2 * in_target[0].sum() <= in_target.shape[1])
    numbers = np.nonzero(in_target == smaller)[1].reshape(len(in_target), -1)
    return _ratios(scores, to_device(numbers, scores), smaller)


@jit_on_jax
def _ratios(scores: Array, numbers: Array, target_chosen: bool) -> Array:
    xp, (rows, width) = namespace(scores), scores.shape
    chosen, size = take_rows(scores, numbers), numbers.shape[-1]
    total = full(1.0, (1, size), scores) @ chosen
    products, rest = chosen.mT @ chosen, xp.sum(scores, axis=0) - total
    inside = (products - total.mT * total / size) / (size - 1)
    outside = (scores.mT @ scores - products - rest.mT * rest / (rows - size)) / (rows - size - 1)
    own, theirs = (inside, outside) if target_chosen else (outside, inside)
    # A direction in which the background does not vary gets a huge ratio, and one in which neither set does, 0.
    rounding = 10 * width * epsilon(scores) / ((rows - size if target_chosen else size) - 1)
    whitener = inverse_cholesky(theirs + rounding * identity(width, scores))
    return xp.maximum(xp.flip(linalg("eigvalsh", whitener @ own @ whitener.mT), axis=-1), 0.0)

"""`pss.stability`: would other rows have given the same directions, features and shared rank?"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pss._backend.arrays import Array, has_values, namespace, to_numpy
from pss._backend.cached import positions
from pss._backend.memory import require_memory
from pss._backend.precision import full_precision, outside_inference_mode, widest_precision
from pss._backend.threads import progress_bar
from pss._backend.tracing import jit_on_jax, outside_compilation
from pss._core.problem import Problem, read_problem
from pss._core.reporting import finalise_fit
from pss._core.solving import Outputs, solve
from pss._inference.stability_report import Stability
from pss._input.fixed_parameters import min_rows
from pss._input.groups import group_codes
from pss._input.option_checks import one_of, whole_number
from pss._input.options import Options, TableOptions, require_valid_options
from pss._input.rows import Rows
from pss._input.time_order import require_oldest_first
from pss._input.user_warnings import warn
from pss._input.weights import apply_weights
from pss._linalg.columns import column_squares, finite_or_zero
from pss._linalg.masks import as_index, as_type, count, decreasing_ranks, gather, pad
from pss._methods.registry import method_for
from pss._result.fit import SUBSPACES, Fit, Subspace, basis_of
from pss._result.status import FAILED
from pss._steps.duplicates import duplicate_labels
from pss._steps.missing_values import impute_missing
from pss._steps.serial_correlation import block_length, block_numbers, longest_block, serial_correlation

_MAX_ENTRIES = 2**25  # of the fits that are held at a time
_MIN_STEPS = 5  # of a progress bar, if the fits are large enough to need one
_PROGRESS_DELAY = 5
_MAX_TOP, _FEATURES_FOR_EACH_TOP = 20, 5
_SUBSPACES_ALONE = Outputs(anomalies=False)


@outside_compilation
def stability(
    target: Any,
    background: Any = None,
    onto: Subspace = "contrast",
    components: int = 2,
    top: int | None = None,
    reps: int = 20,
    groups: Any = None,
    seed: int = 0,
    **options: Unpack[TableOptions],
) -> Stability:
    """Fit disjoint halves of the rows, to see which directions and features would recur (Shah and Samworth, 2013).

    Each replication halves every data set at random, and fits both halves. A half's leading components are matched
    to those of all rows by their absolute cosine. One that a half lacks selects nothing and agrees with nothing.
    Halving lowers ranks, so the shared ranks come from dropping a tenth. A run that is long shows its progress.

    Parameters
    ----------
    target, background : array, frame, AnnData or sparse matrix, shape (n_X, p) and (n_Y, p)
        As in `pss.fit`, but with their rows, and not a batch.
    onto : {"contrast", "distinct", "shared"}
    components : int
        How many leading directions to follow.
    top : int, optional
        So many features, with the largest absolute loadings, are selected by each half. By default 20, or a fifth of
        the features if that is fewer. Over half of them would recur by chance, and get a warning.
    reps : int
        The number of halvings.
    groups : sequence of shape (n_X,), or a tuple with one or None for each data set, optional
        Rows with one label stay in one half. Without labels, duplicate rows do.
    seed : int
        The same seed gives the same halves on every backend.
    **options
        For `pss.fit`, such as `method`. With ``time_series=True``, which either method takes here, the halves of a set
        without `groups` consist of contiguous blocks, whose length follows its serial correlation.

    Returns
    -------
    Stability
        Print it for a summary, or pass it to `pss.plot.stability`.
    """
    one_of(onto, "onto", SUBSPACES)
    components = whole_number(components, "components", minimum=1)
    reps, rng = whole_number(reps, "reps", minimum=1), np.random.default_rng(whole_number(seed, "seed"))
    with outside_inference_mode():
        problem, labels = _read(target, background, groups, seed, dict(options))
        like, p = problem.target.like, problem.target.p
        top = _checked_top(top, p)
        rows = sum(one.data.n for one in problem.inputs)
        require_memory((3 * reps, rows), np.empty(0), f"Choosing the rows of reps={reps:,}", "Ask for fewer.")
        whole = finalise_fit(solve(problem, _SUBSPACES_ALONE), problem)
        units = [_resampling_units(problem, i, own) for i, own in enumerate(labels)]
        directions = basis_of(whole, onto, None)
        if (available := directions.shape[-1]) < components:
            warn(f"components={components}, but the {onto} subspace has {available}. The others agree with nothing.")

        xp, cosines, selections, ranks, failures = namespace(like), [], [], [], []
        with progress_bar(
            total=3 * reps, desc="pss.stability", unit=" fits", delay=_PROGRESS_DELAY, leave=False
        ) as bar:
            for fits in _refits(problem, [_halves(own, reps, rng) for own in units], bar.update):
                with full_precision(like):
                    fitted = ((fits.status & FAILED) == 0)[..., None, None]
                    agreeing, selected = _compare_halves(
                        xp.where(fitted, basis_of(fits, onto, None), 0.0), directions, components, top
                    )
                cosines.append(agreeing)
                selections.append(selected)
                failures.append(fits.status)
            for fits in _refits(problem, [_nine_tenths(own, reps, rng) for own in units], bar.update):
                ranks.append(fits.shared_rank)
        with full_precision(like):
            _warn_of_failures(xp.concat(failures, axis=0))
            ordered = xp.sort(xp.concat(cosines, axis=0), axis=0)
            return Stability(
                agreement=(ordered[(reps - 1) // 2, :] + ordered[reps // 2, :]) / 2,
                shared_ranks=xp.concat(ranks, axis=0),
                _frequencies=xp.sum(xp.stack(selections), axis=0) / (2 * reps),
                _labels=problem.target.labels,
                _onto=onto,
                _top=top,
                _shared_rank=int(whole.shared_rank) if len(problem.inputs) > 1 else None,
            )


def _checked_top(top: int | None, p: int) -> int:
    if top is None:
        return max(1, min(_MAX_TOP, p // _FEATURES_FOR_EACH_TOP))
    if (top := whole_number(top, "top", minimum=1)) > p:
        raise ValueError(f"top={top}, but the data have {p} features. Ask for fewer.")
    if 2 * top > p:
        warn(f"top={top} is most of the {p} features, so features will recur by chance alone. Ask for fewer.")
    return top


def _read(target: Any, background: Any, groups: Any, seed: int, options: dict[str, Any]) -> tuple[Problem, list[Any]]:
    """Return the problem, and the labels of each data set's rows or None."""
    require_valid_options(options, TableOptions.__optional_keys__, "pss.stability")
    given = {name: options.pop(name, None) for name in ("ranks", "noise", "weights")}
    settings = Options(**options, seed=seed)
    in_time_order = settings.time_series
    if "time_series" in method_for(replace(settings, time_series=False)).unused:
        settings = replace(settings, time_series=False)
    for_each = isinstance(groups, tuple | list) and all(one is None or np.ndim(one) for one in groups)
    labels = list(groups) if for_each and len(groups) <= 1 + _count_of(background) else [groups]
    folded = labels[0] if labels and method_for(settings).holds_out_rows else None
    problem = read_problem(target, background, settings, groups=folded, **given)
    for one in problem.inputs:
        if one.prepared is not None or not isinstance(one.data, Rows):
            raise TypeError(f"{one.data.name} is prepared or a Moments, and has no rows to halve. Pass the rows.")
        if one.data.batch:
            raise ValueError(f"{one.data.name} is a batch of {one.data.batch} data sets. Pass one at a time.")
        if not has_values(one.data.like):
            raise ValueError(f"{one.data.name} is being traced, but stability needs values. Call it outside jit.")
    labels = (labels + [None] * len(problem.inputs))[: len(problem.inputs)]
    if in_time_order:
        blocks = _blocks_in_time(problem)
        labels = [in_blocks if own is None else own for in_blocks, own in zip(blocks, labels, strict=True)]
    return problem, labels


def _blocks_in_time(problem: Problem) -> list[np.ndarray]:
    """Label each data set's rows by their block. Rows that are absent take up no room in one."""
    labels = []
    for one in problem.inputs:
        require_oldest_first(one.data.index, one.data.name)
    with widest_precision(problem.target.like) as wide:
        xp, sets = namespace(wide), [one.data.without_labels().as_dtype(wide) for one in problem.inputs]
        for data in impute_missing(sets, [True] * len(sets), problem.options):
            assert isinstance(data, Rows)
            rows = data.centred(True)
            squares, present = rows.column_squares(), to_numpy(rows.weights) > 0
            lag_one = serial_correlation(rows, xp.where(squares > 0, squares, 1.0)).lag_one
            length = longest_block(int(to_numpy(block_length(lag_one**2))), [present.sum()])
            labels.append(block_numbers(present.sum(), length)[np.maximum(np.cumsum(present) - 1, 0)])
    return labels


def _count_of(background: Any) -> int:
    return len(background) if isinstance(background, list | tuple) else 1


def _resampling_units(problem: Problem, number: int, labels: Any) -> np.ndarray:
    """Number from 0 the groups of a data set's rows, which stay together. A row that is absent gets -1."""
    rows, fixed, *_ = problem.inputs[number]
    assert isinstance(rows, Rows)
    codes = duplicate_labels(rows) if labels is None else group_codes(labels, rows)
    with full_precision(rows.like):
        present = to_numpy(rows.weights) > 0
    # By first appearance, since the labels of duplicates depend on a backend's rounding.
    _, first_rows, among_present = np.unique(codes[present], return_index=True, return_inverse=True)
    units = np.full(rows.n, -1)
    units[present] = np.argsort(np.argsort(first_rows))[among_present]

    sizes = np.sort(np.bincount(units[present]))
    needed = min_rows(fixed, problem.options, method_for(problem.options).min_eigenvalues)
    min_groups = 4 if number == 0 and problem.groups is not None else 2  # a half's folds need two
    if len(sizes) < min_groups or sizes[: len(sizes) // 2].sum() < needed:
        raise ValueError(
            f"{rows.name} has {sizes.sum()} rows in {len(sizes)} groups, too few to halve: each half needs {needed} "
            f"rows and {min_groups // 2} of the groups. Pass more."
        )
    return units


def _shuffled_positions(units: np.ndarray, reps: int, rng: np.random.Generator) -> np.ndarray:
    """Shuffle the groups, and return the position of each row's, (reps, n)."""
    return rng.permuted(np.tile(np.arange(units.max() + 1), (reps, 1)), axis=1)[:, units]


def _halves(units: np.ndarray, reps: int, rng: np.random.Generator) -> np.ndarray:
    """Return masks of rows, (2 reps, n): each half and then the other one."""
    in_first = _shuffled_positions(units, reps, rng) < (units.max() + 1) // 2
    return np.stack([in_first, ~in_first], axis=1).reshape(2 * reps, -1) & (units >= 0)


def _nine_tenths(units: np.ndarray, reps: int, rng: np.random.Generator) -> np.ndarray:
    """Return masks of rows, (reps, n). Rows are never drawn with replacement, since duplicates look like spikes."""
    return (_shuffled_positions(units, reps, rng) >= max(1, round((units.max() + 1) / 10))) & (units >= 0)


def _refits(problem: Problem, masks: list[np.ndarray], advance: Callable[[int], Any]) -> Iterator[Fit]:
    """Fit the rows that each data set's masks choose, in batches of an even size."""
    options, members = problem.options, len(masks[0])
    entries = 4 * problem.target.p * sum(min(one.data.n, one.data.p) for one in problem.inputs)
    batches = min(_MIN_STEPS, 1 + _MIN_STEPS * members * entries // _MAX_ENTRIES)
    size = 2 * max(1, min(-(-members // (2 * batches)), _MAX_ENTRIES // (2 * entries)))
    for start in range(0, members, size):
        parts = []
        with full_precision(problem.target.like):
            for (rows, fixed, *_), mask in zip(problem.inputs, masks, strict=True):
                assert isinstance(rows, Rows)
                weights = mask[start : start + size] * to_numpy(rows.weights)
                needed = min_rows(fixed, options, method_for(options).min_eigenvalues)
                bare = replace(rows, row_scale=None)
                parts.append(apply_weights(bare, weights, center=options.center, min_rows=needed, allow_missing=False))
        yield solve(problem.with_data(parts), _SUBSPACES_ALONE).fit
        advance(len(weights))


@jit_on_jax
def _compare_halves(of_halves: Array, of_all: Array, components: int, top: int) -> tuple[Array, Array]:
    """Return the cosines, (pairs, components), between disjoint halves, and how often each feature was selected."""
    xp = namespace(of_all)
    of_halves, of_all = (pad(x, (max(components, x.shape[-1]),))[..., :components] for x in (of_halves, of_all))
    matched = _match_components(finite_or_zero(of_halves), of_all)
    cosines = xp.abs(xp.sum(matched[0::2, ...] * matched[1::2, ...], axis=-2))
    sizes = xp.abs(matched.mT)
    selected = (decreasing_ranks(sizes) < top) & (sizes > 0)  # so padding selects nothing
    return xp.minimum(cosines, 1.0), xp.sum(as_type(selected, of_all), axis=0).mT


def _match_components(of_halves: Array, of_all: Array) -> Array:
    """Give each direction of all rows, (p, k), one of each half's, (halves, p, k), the closest pair first."""
    xp, k = namespace(of_all), of_all.shape[-1]
    numbers = positions(k, of_all)
    real = (column_squares(of_all) > 0.5)[:, None] & (column_squares(of_halves) > 0.5)[..., None, :]
    closeness = xp.where(real, xp.abs(of_all.mT @ of_halves), -1.0)
    pairing = xp.zeros_like(closeness)
    for _ in range(k):
        flat = xp.reshape(closeness, (-1, k * k))
        best = xp.argmax(flat, axis=-1, keepdims=True)
        in_row, in_column = (numbers == best // k)[..., None], (numbers == best % k)[..., None, :]
        pairing = pairing + as_type(in_row & in_column & (gather(flat, best) >= 0)[..., None], pairing)
        closeness = xp.where(in_row | in_column, -1.0, closeness)
    return of_halves @ pairing.mT


def _warn_of_failures(status: Array) -> None:
    if failed := int(count(as_index((status & FAILED) != 0))):
        warn(
            f"{failed} of the {status.shape[0]} halves could not be fitted, and agree with nothing. They may have too "
            "few rows for the given ranks, or no value in some column."
        )

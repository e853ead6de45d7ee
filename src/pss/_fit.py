"""`pss.fit`: read and check the arguments, run a method, and report what needs attention."""

from dataclasses import replace
from typing import Any

from pss._backend.arrays import has_values, on_device_of, place, to_numpy
from pss._backend.linalg import convergence_required
from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.sharding import sharded_like
from pss._backend.tracing import outside_compilation
from pss._input.dataset import DataSet
from pss._input.datasets import read, reconcile, require_common_batch, with_all_columns
from pss._input.groups import fold_groups
from pss._input.moments import Moments
from pss._input.suspicions import warn_of_feature_maps
from pss._input.weights import split_weights
from pss._methods import method_for
from pss._prepared import Prepared, prepared_source, reduced_for
from pss._result.fit import Fit
from pss._result.messages import warn_of
from pss._result.record import each, present_bits, reading_as, unpadded
from pss._result.status import FAILED, GRAVE, PLACES, Status
from pss._steps.failures import refuse_if_failed
from pss._steps.gaps import completed
from pss._steps.known import Known, checked, split_known
from pss._steps.method import Method
from pss._steps.options import KEYWORDS, Options, require_known, takes_options
from pss._steps.outcome import Outcome, build_fit


@takes_options()
@outside_compilation
def fit(target: Any, background: Any = None, *, groups: Any = None, weights: Any = None, **options: Any) -> Fit:
    """Find the subspace that two covariances share, and use it to estimate both.

    Parameters
    ----------
    target : array, frame, AnnData, sparse matrix or Moments, shape (..., n_X, p)
        The data of interest; rows are samples. Arrays may be NumPy, Torch, JAX or CuPy. Dask, h5py, zarr and
        xarray arrays and backed AnnData are read in blocks.
    background : the same kinds or Prepared, shape (..., n_Y, p), optional
        Related data with the same features, on the same backend and device. Batch axes broadcast.
        The adaptive method also takes a list of data sets. With none, the shared rank is 0.
    groups : sequence, shape (n_X,), optional
        A label for each target row, such as its mouse or person. Rows with one label stay in one fold.
        Adaptive method only.
    weights : array, shape (..., n_X), or tuple, optional
        For the target's rows, or (target, background). Their scale means nothing, and a row of weight 0 is
        absent, whatever it holds. Batch axes give one fit for each set of weights.
    method : {"paper", "adaptive"}
        The estimator of Yoon, Kim, Jung and Ahn, or our extension of it, which suits real data better.
    center : bool
        Subtract each data set's column means; n - 1 then stands for n.
    ranks, noise : tuple, optional
        (target, background) spike counts and noise variances, to replace the estimates. An entry may be
        None, or an array over that data set's batch axes. A list of backgrounds takes an entry for each.
    shared_rank : int, optional
        Replaces the estimate.
    alpha : float, optional
        The target's weight in pooling, from 0 to 1; replaces the estimate.
    margin : float, "root_n" or "bootstrap"
        Lowers the cutoff of Algorithm 1. Paper's method only.
    spikes : {"sample", "debiased"}
        The eigenvalues in the plug-in estimate. Paper's method only.
    max_rank : int, optional
        The most spikes to keep for a data set. Needed under `jit` and `vmap`, unless `ranks` are given.
        Exceeding it sets a bit of `Fit.status`.
    solver : {"auto", "exact", "iterative"}
        ``"auto"`` is exact while min(n, p) <= 2000.
    seed : int
        For the steps that draw. The same call always gives the same answer.
    missing : {"refuse", "estimate"}
        With ``"estimate"``, NaN marks a gap, here and in the rows that the result scores. A blank row is absent.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError, TypeError
        For input that cannot be fitted. A bad member of a batch is reported in `Fit.status` instead.

    Warns
    -----
    FitWarning
        When the answer is probably wrong; see `Fit.cautions`.

    Examples
    --------
    >>> import pss
    >>> data = pss.simulate.draw(pss.simulate.paper_design("top", p=400), seed=1)
    >>> fit = pss.fit(data.target, data.background)
    >>> fit.shared_basis.shape
    (400, 5)
    """
    require_known(options, ("groups", "weights", *KEYWORDS), "pss.fit")
    ranks, noise = options.pop("ranks", None), options.pop("noise", None)
    settings = Options(**options)
    # The eigensolver's checks stay open until the report, so that one wait for a GPU serves both.
    with outside_inference_mode(), convergence_required():
        result, outcome, inputs = fit_with(
            target, background, settings, ranks=ranks, noise=noise, groups=groups, weights=weights
        )
        if not has_values(result.status):
            return result
        with on_device_of(result.status):
            result = _reported(result, outcome, inputs, settings)
    return sharded_like(
        result, [target, *(background if isinstance(background, list) else [background])], result.status.ndim
    )


def fit_with(
    target: Any, background: Any, options: Options, *, ranks: Any, noise: Any, groups: Any = None, weights: Any = None
) -> tuple[Fit, Outcome, list[tuple[DataSet, Known]]]:
    """Return the fit, padded and with nothing reported; the steps' own results; and the data sets as they were read."""
    method = method_for(options, groups)
    if isinstance(target, Prepared):
        raise TypeError("target is a prepared background. Pass the target's data, or its Moments.")
    sources: list[DataSet] = [read(target, "target")]
    warn_of_feature_maps("target", (*sources[0].batch, sources[0].n, sources[0].p))
    several = _is_several(background, method, options, sources[0])
    backgrounds = list(background) if several else [] if background is None else [background]
    if not backgrounds:
        _refuse_sharing(options)
    for i, data in enumerate(backgrounds):
        name = f"background[{i}]" if several else "background"
        sources.append(replace(prepared_source(data), name=name) if isinstance(data, Prepared) else read(data, name))
    fresh, gaps = [not isinstance(x, Prepared) for x in (target, *backgrounds)], options.missing == "estimate"
    sources, orders = reconcile(with_all_columns(sources, fresh) if gaps else sources)

    with full_precision(sources[0].like):
        known = split_known(ranks, noise, len(sources))
        for i, given in enumerate(split_weights(weights, len(sources))):
            if fresh[i]:
                sources[i], known[i] = checked(sources[i], known[i], given, options, method.fewest_eigenvalues)
            elif given is not None:
                raise ValueError(f"{sources[i].name} is prepared, so its weights are fixed. Give them to pss.prepare.")
        require_common_batch(sources)
        codes = fold_groups(groups, sources[0])
        sources = completed(sources, fresh, options, apart=method.holds_out_rows)

        reduced = [
            reduced_for(data, source, order is not None, given, options)
            if isinstance(data, Prepared)
            else method.reduce(source.unnamed(), given, options)
            for data, source, order, given in zip(backgrounds, sources[1:], orders[1:], known[1:], strict=True)
        ]
        outcome = method.estimate(sources[0].unnamed(), known[0], reduced, options, codes)
        scales = [source.row_scale for source in sources]
        result = build_fit(outcome, options, tuple(source.n for source in sources), several, scales)
    return reading_as(result, sources[0].labels, gaps), outcome, list(zip(sources, known, strict=True))


def _refuse_sharing(options: Options) -> None:
    for name in ("shared_rank", "alpha", "margin"):
        if options.is_set(name) and (name, options.shared_rank) != ("shared_rank", 0):
            raise ValueError(f"{name} is not used without a background, when nothing is shared. Leave it out.")


def _is_several(background: Any, method: Method, options: Options, target: DataSet) -> bool:
    """Tell a list of data sets from one data set written as nested lists."""
    if not isinstance(background, list | tuple):
        return False
    if not background:
        raise ValueError("background is an empty list. Pass at least one data set, or None.")
    first = background[0]
    nested = isinstance(first, list | tuple) and bool(first) and isinstance(first[0], list | tuple)
    several = isinstance(first, Moments | Prepared) or len(getattr(first, "shape", ())) >= 2
    several = several or (nested and method.takes_several and not target.batch)
    if several and not method.takes_several:
        raise ValueError(
            "background is a list of data sets, but the paper's method takes one. Use method='adaptive' for "
            "several backgrounds, or stack the arrays for a batch of fits."
        )
    if several and len(background) > 1 and options.shared_rank is not None:
        raise ValueError(
            "shared_rank cannot be given with several backgrounds, which each have their own. Leave it out."
        )
    return several


def _reported(result: Fit, outcome: Outcome, inputs: list[tuple[DataSet, Known]], options: Options) -> Fit:
    """Cut a single fit's padding, and raise what its user must hear of. A sound fit waits for its device once."""
    if result.status.ndim:
        status, cautions = present_bits(result)
    else:
        result, status, cautions = unpadded(result)
    if status & FAILED:
        for spectrum, (source, known) in zip(outcome.spectra, inputs, strict=False):
            refuse_if_failed(spectrum, source, known, options)
    if status & Status.SHARED_RANK_LOWERED and options.shared_rank is not None and not result.status.ndim:
        ranks = int(result.target_rank), int(each(result.background_rank)[0])
        if options.shared_rank > min(ranks):
            raise ValueError(
                f"shared_rank={options.shared_rank} is impossible: target has rank {ranks[0]} and background "
                f"has rank {ranks[1]}. Choose at most {min(ranks)}."
            )
    if cautions & sum(PLACES):
        result = _in_the_users_numbers(result, [source for source, _ in inputs])
    if status or cautions & GRAVE:
        warn_of(result.cautions)
    return result


def _in_the_users_numbers(result: Fit, sources: list[DataSet]) -> Fit:
    """Make the cautions of a fit to parts of one table name rows of that table."""
    target, *backgrounds = (source.places for source in sources)
    if target.rows is None or len(backgrounds) != 1 or result.status.ndim:
        return result
    members = {"_wild_rows": (0, 1), "_places": (0, 2)}  # where each holds a row of the target, and of the background
    changes: dict[str, Any] = {}
    for name, slots in members.items():
        if (member := getattr(result, name)) is not None:
            numbers = to_numpy(member).copy()
            for slot, places in zip(slots, (target, *backgrounds), strict=True):
                numbers[slot] = (
                    places.row(numbers[slot]) if 0 <= numbers[slot] < len(places.rows or ()) else numbers[slot]
                )
            changes[name] = place(numbers, member)
    return replace(result, **changes)

"""`pss.fit`: read and check the arguments, run a method, and report what needs attention."""

from dataclasses import replace
from typing import Any

from pss._backend.arrays import has_values
from pss._backend.precision import full_precision
from pss._input.datasets import read, reconcile
from pss._input.groups import group_codes
from pss._input.moments import Moments
from pss._input.scatter import Source
from pss._methods import method_for
from pss._prepared import Prepared, prepared_source, reduced_for
from pss._result.fit import Fit, reading_as, unpadded
from pss._result.members import each
from pss._result.messages import warn_of
from pss._result.status import GRAVE, Status
from pss._steps.known import check_known, split_known
from pss._steps.method import Method
from pss._steps.options import KEYWORDS, Options, require_known, takes_options
from pss._steps.outcome import Outcome, build_fit


@takes_options()
def fit(target: Any, background: Any = None, *, groups: Any = None, **options: Any) -> Fit:
    """Find the subspace that two covariances share, and use it to estimate both.

    Parameters
    ----------
    target : array, frame, AnnData, sparse matrix or Moments, shape (..., n_X, p)
        The data of interest; rows are samples. Arrays may be NumPy, Torch, JAX or CuPy.
    background : the same kinds or Prepared, shape (..., n_Y, p), optional
        Related data with the same features, on the same backend and device. Batch axes broadcast.
        The adaptive method also takes a list of data sets. With none, the shared rank is 0.
    groups : sequence, shape (n_X,), optional
        A label for each target row, such as its mouse or person. Rows with one label stay in one fold.
        Adaptive method only.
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

    Returns
    -------
    Fit

    Raises
    ------
    ValueError, TypeError
        For input that cannot be fitted. A bad member of a batch is reported in `Fit.status` instead.

    Examples
    --------
    >>> import pss
    >>> data = pss.simulate.draw(pss.simulate.paper_design("top", p=400), seed=1)
    >>> fit = pss.fit(data.target, data.background)
    >>> fit.shared_basis.shape
    (400, 5)
    """
    require_known(options, ("groups", *KEYWORDS), "pss.fit")
    ranks, noise = options.pop("ranks", None), options.pop("noise", None)
    checked = Options(**options)
    result = fit_with(target, background, ranks, noise, checked, groups)[0]
    return _reported(result, checked) if has_values(result.status) else result


def fit_with(
    target: Any, background: Any, ranks: Any, noise: Any, options: Options, groups: Any = None
) -> tuple[Fit, Outcome]:
    """Fit with checked options. Return the fit, padded and with no warning raised, and the steps' own results."""
    method = method_for(options, groups)
    if isinstance(target, Prepared):
        raise TypeError("target is a prepared background. Pass the target's data, or its Moments.")
    sources: list[Source] = [read(target, "target")]
    several = _is_several(background, method, options, sources[0])
    backgrounds = list(background) if several else [] if background is None else [background]
    if not backgrounds:
        _refuse_sharing(options)
    with full_precision(sources[0].like):
        for i, data in enumerate(backgrounds):
            name = f"background[{i}]" if several else "background"
            sources.append(
                replace(prepared_source(data), name=name) if isinstance(data, Prepared) else read(data, name)
            )
        sources, orders = reconcile(sources)
        known = split_known(ranks, noise, len(sources))
        for i, data in enumerate([target, *backgrounds]):
            if not isinstance(data, Prepared):
                known[i] = check_known(known[i], sources[i], options, method.fewest_eigenvalues)
        codes = group_codes(groups, sources[0].n, getattr(sources[0], "index", None))
        reduced = [
            reduced_for(data, source, order is not None, given, options)
            if isinstance(data, Prepared)
            else method.reduce(source, given, options)
            for data, source, order, given in zip(backgrounds, sources[1:], orders[1:], known[1:], strict=True)
        ]
        outcome = method.estimate(sources[0], known[0], reduced, options, codes)
        result = build_fit(outcome, options, tuple(source.n for source in sources), several)
    return reading_as(result, sources[0].labels, False), outcome


def _refuse_sharing(options: Options) -> None:
    for name in ("shared_rank", "alpha", "margin"):
        if options.is_set(name) and (name, options.shared_rank) != ("shared_rank", 0):
            raise ValueError(f"{name} is not used without a background, when nothing is shared. Leave it out.")


def _is_several(background: Any, method: Method, options: Options, target: Source) -> bool:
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


def _reported(result: Fit, options: Options) -> Fit:
    """Cut a single fit's padding, and raise what its user must hear of."""
    if not result.status.ndim:
        with full_precision(result.covariance.mean):
            result, status, cautions = unpadded(result)
        if not status and not cautions & GRAVE:
            return result
        if status & Status.SHARED_RANK_LOWERED and options.shared_rank is not None:
            ranks = int(result.target_rank), int(each(result.background_rank)[0])
            if options.shared_rank > min(ranks):
                raise ValueError(
                    f"shared_rank={options.shared_rank} is impossible: target has rank {ranks[0]} and background "
                    f"has rank {ranks[1]}. Choose at most {min(ranks)}."
                )
    warn_of(result.cautions, stacklevel=3)
    return result

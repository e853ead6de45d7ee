"""`pss.fit`: read and check the arguments, run a method, and report what needs attention."""

from dataclasses import replace
from typing import Any

from pss._adaptive.estimator import estimate_adaptive
from pss._adaptive.feature_noise import whiten
from pss._backend.arrays import has_values, to_numpy
from pss._backend.precision import full_precision
from pss._estimate.options import Known, Options, check_known, split_known
from pss._estimate.outcome import Outcome, build_fit
from pss._estimate.paper import estimate_paper
from pss._estimate.spectrum import reduce
from pss._input.datasets import read, reconcile
from pss._input.moments import Moments
from pss._input.sources import Rows, Source
from pss._prepared import Prepared, decompose
from pss._result.fit import Fit
from pss._result.messages import warn_of
from pss._result.status import Caution, Status

_WARNED_CAUTIONS = int(Caution.TARGET_WEAK_SPIKES | Caution.BACKGROUND_WEAK_SPIKES)


def fit(
    target: Any,
    background: Any,
    *,
    method: str = "paper",
    center: bool = True,
    ranks: Any = None,
    noise: Any = None,
    shared_rank: int | None = None,
    alpha: float | None = None,
    margin: float | str = 0.0,
    spikes: str = "sample",
    max_rank: int | None = None,
    solver: str = "auto",
    seed: int = 0,
) -> Fit:
    """Find the subspace that two covariances share, and use it to estimate both.

    Parameters
    ----------
    target : array, frame, AnnData, sparse matrix or Moments, shape (..., n_X, p)
        The data of interest; rows are samples. Arrays may be NumPy, Torch, JAX or CuPy.
    background : the same kinds or Prepared, shape (..., n_Y, p)
        Related data with the same features, on the same backend and device. Batch axes broadcast.
        The adaptive method also takes a list of data sets.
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
    options = Options(method, center, shared_rank, alpha, margin, spikes, max_rank, solver, seed)
    result, _ = fit_with(target, background, ranks, noise, options)
    if has_values(result.status):
        _report(result, options)
    return result


def fit_with(target: Any, background: Any, ranks: Any, noise: Any, options: Options) -> tuple[Fit, Outcome]:
    """Fit with checked options and without warnings; also return the steps' own results."""
    if isinstance(target, Prepared):
        raise TypeError("target is a prepared background. Pass the target's data, or its Moments.")
    sources: list[Source] = [read(target, "target")]
    several = _is_several(background, options, sources[0])
    backgrounds = list(background) if several else [background]
    for i, data in enumerate(backgrounds):
        name = f"background[{i}]" if several else "background"
        sources.append(replace(data._source, name=name) if isinstance(data, Prepared) else read(data, name))
    sources, orders = reconcile(sources)
    known = split_known(ranks, noise, len(sources))
    known[0] = check_known(known[0], sources[0], options)
    for i, data in enumerate(backgrounds, start=1):
        known[i] = known[i] if isinstance(data, Prepared) else check_known(known[i], sources[i], options)
    if options.method == "adaptive" and not isinstance(sources[0], Rows):
        raise ValueError(
            "method='adaptive' needs the target's rows to choose its blend, but target is a Moments that holds "
            "only a covariance matrix. Pass the rows, or use method='paper'."
        )

    with full_precision(sources[0].like):
        reduced = [
            data._for_fit(source, order, given, options)
            if isinstance(data, Prepared)
            else decompose(source, given, options)
            for data, source, order, given in zip(backgrounds, sources[1:], orders[1:], known[1:], strict=True)
        ]
        outcome = _estimate(sources[0], known[0], reduced, options)
        return build_fit(outcome, options, sources[0].labels, several), outcome


def _estimate(target: Source, known: Known, backgrounds: list[Any], options: Options) -> Outcome:
    if options.method == "paper":
        return estimate_paper(reduce(target, known, options), backgrounds[0], options)
    whitened = whiten(target, known, options, guides=[background.levels for background in backgrounds])
    return estimate_adaptive(whitened, backgrounds, known.rank is not None, options)


def _is_several(background: Any, options: Options, target: Source) -> bool:
    """Tell a list of data sets from one data set written as nested lists."""
    if not isinstance(background, list | tuple):
        return False
    if not background:
        raise ValueError("background is an empty list. Pass at least one data set.")
    first = background[0]
    nested = isinstance(first, list | tuple) and bool(first) and isinstance(first[0], list | tuple)
    several = isinstance(first, Moments | Prepared) or len(getattr(first, "shape", ())) >= 2
    several = several or (nested and options.method == "adaptive" and not target.batch)
    if several and options.method == "paper":
        raise ValueError(
            "background is a list of data sets, but the paper's method takes one. Use method='adaptive' for "
            "several backgrounds, or stack the arrays for a batch of fits."
        )
    if several and len(background) > 1 and options.shared_rank is not None:
        raise ValueError(
            "shared_rank cannot be given with several backgrounds, which each have their own. Leave it out."
        )
    return several


def _report(result: Fit, options: Options) -> None:
    status = to_numpy(result.status)
    if not status.ndim and status & Status.SHARED_RANK_LOWERED:
        ranks = int(result.target_rank), int(result._each("background_rank")[0])
        if options.shared_rank is not None and options.shared_rank > min(ranks):
            raise ValueError(
                f"shared_rank={options.shared_rank} is impossible: target has rank {ranks[0]} and background has "
                f"rank {ranks[1]}. Choose at most {min(ranks)}."
            )
    warn_of(status, Status, stacklevel=4)
    warn_of(result._cautions & _WARNED_CAUTIONS, Caution, stacklevel=4)

"""`pss.fit` and `pss.estimate_covariance`: read a problem, solve it, and report."""

from typing import Any

from pss._backend.linalg import convergence_required
from pss._backend.precision import outside_inference_mode
from pss._backend.sharding import shard_like
from pss._backend.tracing import outside_compilation
from pss._core.problem import read_problem
from pss._core.reporting import finalise_covariance, finalise_fit
from pss._core.solving import COVARIANCE_ALONE, Outputs, solve
from pss._input.options import Margin, MethodName, Missing, Options, Solver, SpikeSizes
from pss._result.covariance import Covariance
from pss._result.fit import Fit


@outside_compilation
def fit(
    target: Any,
    background: Any = None,
    *,
    groups: Any = None,
    weights: Any = None,
    method: MethodName = "paper",
    center: bool = True,
    ranks: Any = None,
    noise: Any = None,
    shared_rank: int | None = None,
    alpha: float | None = None,
    margin: Margin = 0.0,
    spikes: SpikeSizes = "sample",
    max_rank: int | None = None,
    solver: Solver = "auto",
    seed: int = 0,
    missing: Missing = "refuse",
    heavy_tails: bool | None = None,
    time_series: bool = False,
) -> Fit:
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
        With ``"estimate"``, NaN marks a missing value, here and in the rows that the result scores. A blank row is
        absent.
    heavy_tails : bool, optional
        Allow each row its own scale, so that a few large rows do not count as spikes. Rows that vary no more than
        Gaussian ones are left alone. By default it is on for the adaptive method, wherever the rows are available,
        and off for the paper's.
    time_series : bool
        The rows are in time order, oldest first, and the background is an earlier stretch in the same units. The
        covariance is then blended with the background's own, so that it still holds after the target's rows end, and
        rows are held out in contiguous blocks unless there are `groups`. Adaptive method only.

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
    options = Options(
        method=method,
        center=center,
        shared_rank=shared_rank,
        alpha=alpha,
        margin=margin,
        spikes=spikes,
        max_rank=max_rank,
        solver=solver,
        seed=seed,
        missing=missing,
        heavy_tails=heavy_tails,
        time_series=time_series,
    )
    # The eigensolver's checks stay open until the report, so that a GPU is synchronised only once.
    with outside_inference_mode(), convergence_required():
        problem = read_problem(target, background, options, ranks=ranks, noise=noise, groups=groups, weights=weights)
        result = finalise_fit(solve(problem, Outputs()), problem)
    return shard_like(result, target, background, len(problem.batch))


@outside_compilation
def estimate_covariance(
    target: Any,
    background: Any = None,
    *,
    groups: Any = None,
    weights: Any = None,
    method: MethodName = "paper",
    center: bool = True,
    ranks: Any = None,
    noise: Any = None,
    shared_rank: int | None = None,
    alpha: float | None = None,
    margin: Margin = 0.0,
    spikes: SpikeSizes = "sample",
    max_rank: int | None = None,
    solver: Solver = "auto",
    seed: int = 0,
    missing: Missing = "refuse",
    heavy_tails: bool | None = None,
    time_series: bool = False,
) -> Covariance:
    """Estimate the target's covariance as `pss.fit` does, and stop there.

    It leaves out the bases, the backgrounds' covariances and the anomaly model, and so takes less time.

    Parameters
    ----------
    target : array, frame, AnnData, sparse matrix or Moments, shape (..., n_X, p)
    background : the same kinds or Prepared, shape (..., n_Y, p), optional
    groups, weights, method, center, ranks, noise, shared_rank, alpha, margin, spikes, max_rank, solver, seed
        As in `pss.fit`.
    missing, heavy_tails, time_series
        As in `pss.fit`.

    Returns
    -------
    Covariance, shape (..., p, p)
        Equal to ``pss.fit(...).covariance``. A member of a batch that has failed has NaN for its `noise`.

    Raises
    ------
    ValueError, TypeError
        For input that cannot be fitted.

    Warns
    -----
    FitWarning
        As `pss.fit` does, and also if the floats are too coarse. Only a fit has the milder `Fit.cautions`.
    """
    options = Options(
        method=method,
        center=center,
        shared_rank=shared_rank,
        alpha=alpha,
        margin=margin,
        spikes=spikes,
        max_rank=max_rank,
        solver=solver,
        seed=seed,
        missing=missing,
        heavy_tails=heavy_tails,
        time_series=time_series,
    )
    with outside_inference_mode(), convergence_required():
        problem = read_problem(target, background, options, ranks=ranks, noise=noise, groups=groups, weights=weights)
        if options.shared_rank is None:
            result = finalise_covariance(solve(problem, COVARIANCE_ALONE), problem)
        else:  # only the ranks show whether it is possible
            result = finalise_fit(solve(problem, Outputs(anomalies=False)), problem).covariance
    return shard_like(result, target, background, len(problem.batch))

"""`pss.prepare`: decompose a background once."""

from typing import Any

from pss._backend.precision import outside_inference_mode
from pss._backend.tracing import outside_compilation
from pss._core.prepared import Prepared, prepare_data
from pss._input.reading import read
from pss._methods import method_for
from pss._settings.known import Known
from pss._settings.options import MethodName, Missing, Options, Solver


@outside_compilation
def prepare(
    background: Any,
    *,
    rank: Any = None,
    noise: Any = None,
    weights: Any = None,
    method: MethodName = "paper",
    center: bool = True,
    max_rank: int | None = None,
    solver: Solver = "auto",
    seed: int = 0,
    missing: Missing = "refuse",
    heavy_tails: bool | None = None,
    time_series: bool = False,
) -> Prepared:
    """Decompose a background once, for use in many calls of `pss.fit` or `pss.estimate_covariance`.

    Parameters
    ----------
    background : array, frame, AnnData, sparse matrix or Moments, shape (..., n, p)
        It is referred to, not copied. A fit may read it again, so leave it unchanged.
    rank, noise, weights : optional
        The background's entries of `ranks`, `noise` and `weights`.
    method, center, heavy_tails, time_series
        As in `pss.fit`, which must be given the same.
    max_rank, solver, seed, missing
        As in `pss.fit`.

    Returns
    -------
    Prepared
    """
    options = Options(
        method=method,
        center=center,
        max_rank=max_rank,
        solver=solver,
        seed=seed,
        missing=missing,
        heavy_tails=heavy_tails,
        time_series=time_series,
    )
    method_for(options)
    with outside_inference_mode():
        return prepare_data(read(background, "background"), Known(rank, noise), weights, options)

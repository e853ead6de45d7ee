"""`pss.prepare`: decompose a background once."""

from typing import Any

from pss._backend.arrays import Array
from pss._backend.precision import float64_allowed, full_precision, outside_inference_mode
from pss._backend.tracing import outside_compilation
from pss._core.failures import refuse_if_failed
from pss._core.precision import in_enough_precision
from pss._core.prepared import Prepared
from pss._input.dataset import DataSet
from pss._input.reading import read
from pss._methods import method_for
from pss._outcome.building import status_in
from pss._settings.known import Known, checked
from pss._settings.options import MethodName, Missing, Options, Solver
from pss._steps.gaps import completed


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
    estimator = method_for(options)

    def decomposed(working: Array) -> tuple[DataSet, Any]:
        (whole,) = completed([source.in_type(working)], [True], options)
        return whole, estimator.reduce(whole.unnamed(), known, options)

    def bits(found: tuple[DataSet, Any]) -> tuple[Array, Array]:
        spectrum = estimator.spectrum(found[1])
        return spectrum.status, spectrum.cautions

    with outside_inference_mode():
        source = read(background, "background")
        with full_precision(source.like):
            source, known = checked(source, Known(rank, noise), weights, options, estimator.fewest_eigenvalues)
        whole, reduced = in_enough_precision(decomposed, source.like, estimator.needs_float64, bits)
        with float64_allowed(source.like), full_precision(source.like):
            refuse_if_failed(status_in(estimator.spectrum(reduced), source.like), source, known, options)
            kept = whole.in_type(source.like)
    widened = whole.like.dtype != source.like.dtype
    return Prepared(kept, known, options, widened, {(None, whole.like.dtype): reduced})

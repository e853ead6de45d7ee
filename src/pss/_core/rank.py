"""`pss.estimate_rank`: the spikes and the noise level of one data set."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

from pss._backend.arrays import AnyArray, Array, has_values, namespace
from pss._backend.tracing import outside_compilation
from pss._core.building import OutputSpec, status_in
from pss._core.failures import refuse_if_failed
from pss._core.float64_retry import with_float64_retry
from pss._core.outliers import warn_of_outliers
from pss._input.fixed_parameters import FixedParameters, validate_fixed_parameters
from pss._input.option_checks import one_of
from pss._input.options import Options
from pss._input.reading import read
from pss._methods.paper.bema import MIN_EIGENVALUES, bema0
from pss._methods.paper.bema_gamma import bema_gamma
from pss._methods.paper.method import spectrum_of
from pss._result.messages import warn_of_status
from pss._result.status import FAILED


class RankEstimate(NamedTuple):
    """The result of `pss.estimate_rank`. Each attribute has the shape of the batch.

    Attributes
    ----------
    rank : array
        The number of spikes, for an entry of ``fit(ranks=)``.
    noise : array
        The mean noise variance, for an entry of ``fit(noise=)``.
    threshold : array
        The level above which a sample eigenvalue is a spike.
    shape : array
        The shape of the gamma distribution of the noise variances; infinity for BEMA0, whose noise is white.
    status : array
        0, or the target's bits of `pss.Status` for a member that failed, whose noise is NaN.
    """

    rank: AnyArray
    noise: AnyArray
    threshold: AnyArray
    shape: AnyArray
    status: AnyArray


@outside_compilation
def estimate_rank(
    x: Any, *, method: Literal["bema0", "gamma"] = "bema0", center: bool = True, seed: int = 0
) -> RankEstimate:
    """Count the spikes of one data set by bulk eigenvalue matching (Ke, Ma and Lin, 2023).

    Parameters
    ----------
    x : array, frame, AnnData, sparse matrix or Moments, shape (..., n, p)
    method : {"bema0", "gamma"}
        BEMA0 assumes white noise, and is what `pss.fit` uses. The gamma variant lets the noise variance
        differ between features. It decomposes 640 simulated data sets of this size, so it is slow.
    center : bool
    seed : int
        For the gamma variant, which draws with the backend's own generator.

    Returns
    -------
    RankEstimate
    """
    one_of(method, "method", ("bema0", "gamma"))
    source = read(x, "x")
    # Rank 0 asks for no eigenvectors, and gives tracing a width.
    options = Options(center=center, seed=seed, solver="exact")
    fixed = validate_fixed_parameters(FixedParameters(rank=0), source, options, MIN_EIGENVALUES)
    spec = OutputSpec.like(source.like, source.batch, (source.n,))

    def count_spikes(working: Array) -> tuple[RankEstimate, Array]:
        spectrum = spectrum_of(source.as_dtype(working).without_labels(), fixed, options)
        xp, status = namespace(working), status_in(spectrum, source.like)
        relative = spectrum.eigenvalues / spectrum.noise[..., None]
        if method == "gamma":
            selection, shape = bema_gamma(relative, source.n - options.center, source.p, options.seed)
        else:
            selection = bema0(relative, source.n - options.center, source.p, None, None)
            shape = xp.full_like(spectrum.noise, xp.inf)
        good = (status & FAILED) == 0
        unit = xp.where(good, spectrum.noise, xp.nan)
        values = xp.where(good, selection.rank, 0), selection.noise * unit, selection.threshold * unit, shape, status
        return RankEstimate(*map(spec.cast, values)), spec.cast(spectrum.cautions)

    estimate, _ = with_float64_retry(count_spikes, source.like, False, lambda result: (result[0].status, result[1]))
    refuse_if_failed(estimate.status, source, fixed, options)
    if has_values(estimate.status):
        warn_of_status(estimate.status)
        warn_of_outliers(replace(source, name="data x"), options.center)
    return estimate

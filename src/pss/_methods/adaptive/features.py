"""Statistics of single features: their variances, which are constant, and which have an outlying variance."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace, smallest_normal
from pss._backend.cached import positions
from pss._backend.tracing import jit_on_jax
from pss._eigen.routes import LARGEST_EXACT
from pss._input.dataset import DataSet, Multipliable
from pss._input.options import Options
from pss._linalg.masks import as_type, count, gather, quantiles
from pss._methods.adaptive import constants
from pss._steps.noise import NoiseModel, noise_model_of

_PROBE_ROWS = 16


class FeatureStatistics(NamedTuple):
    """The statistics of each feature of a data set. Vectors are (..., p), in the data's units."""

    variances: Array  # a constant feature gets the median, so that the data can be divided by it
    varies: Array  # not constant
    noise_model: NoiseModel  # for the features that vary
    observed: Array | None  # the fraction of values that are not imputed; None if none is

    @property
    def dof(self) -> Array:
        """The degrees of freedom of each feature's variance, (..., p), or (..., 1) if there were no missing values."""
        n = self.noise_model.n[..., None]
        return n if self.observed is None else namespace(n).maximum((n + 1) * self.observed - 1, 0.0)

    def is_well_estimated(self, kurtosis: Array | float) -> Array:
        """Tell which variances have enough effective rows to be trusted, however small they are."""
        return self.dof > constants.MIN_EFFECTIVE_ROWS * kurtosis

    def prior_pseudocount(self, prior: Array) -> Array:
        """Return the term, (..., p), that a prior variance would contribute if it were one more observation."""
        return prior / (self.dof + 1)

    def mean(self, values: Array) -> Array:
        """Average (..., p) over the features that vary, to (..., 1)."""
        xp = namespace(values)
        return xp.sum(xp.where(self.varies, values, 0.0), axis=-1, keepdims=True) / self.noise_model.p[..., None]

    def with_unit_mean(self, levels: Array) -> Array:
        """Scale noise levels to a mean of 1. A member that has failed gets white noise."""
        xp = namespace(levels)
        levels = levels / self.mean(levels)
        return xp.where(xp.isfinite(levels) & (levels > 0), levels, 1.0)

    def variance_if_constant(self) -> Array:
        """Return the variance for a constant feature. By Laplace's rule of succession, it changes in 1 of n + 2
        rows."""
        xp = namespace(self.variances)
        (large,) = quantiles(self.variances, self.varies, 0.9)
        return self.mean(xp.minimum(self.variances, large)) / (self.dof + 2)

    def varies_often(self, robust: Array) -> Array:
        """Tell which features vary in most rows, given their `robust_variances`."""
        return robust > self.variances / constants.FENCE

    def with_distinct_rows(self, distinct_fraction: Array, center: bool) -> "FeatureStatistics":
        """Return the statistics with the degrees of freedom of the distinct rows, whose fraction, (...), is given."""
        n = namespace(distinct_fraction).maximum(
            (self.noise_model.n + int(center)) * distinct_fraction - int(center), 1.0
        )
        return self._replace(noise_model=self.noise_model._replace(n=n))


class VarianceProfile(NamedTuple):
    """A background's variances, as a prior for the target's. Vectors are (..., p), up to a common factor."""

    variances: Array
    residuals: Array  # the variances that the leading directions leave
    levels: Array  # those, shrunk
    loadings: Array  # (..., p, k): the leading part of the covariance is their outer product
    varies: Array  # the feature is not constant
    reliable: Array  # and its variance is not dominated by an outlier
    varies_often: Array  # and it varies in most rows


@jit_on_jax
def centre_and_summarise(data: DataSet, center: bool, avoid_copy: bool = False) -> tuple[DataSet, FeatureStatistics]:
    """Return the centred data set, and the statistics of its features."""
    xp = namespace(data.like)
    data = data.centred(center, avoid_copy)
    assert data.mean is not None
    variances = data.column_squares() / (data.n - center)
    # A feature that varies only in its last digits is constant. NaN counts as varying, so that `status` reports it.
    varies = ~(variances <= (4 * epsilon(variances) * data.mean) ** 2 + smallest_normal(variances) / epsilon(variances))
    (median,) = quantiles(variances, varies, 0.5)
    # So is one whose standard deviation is tiny compared with both its mean and the other features' deviations, as
    # happens when constant values were rounded before they were stored.
    jitter = xp.minimum(
        (constants.CONSTANT_RELATIVE_TO_MEAN * data.mean) ** 2, constants.CONSTANT_RELATIVE_TO_MEDIAN**2 * median
    )
    varies = varies & ~(variances < jitter)
    noise_model = noise_model_of(data, center, xp.maximum(as_type(count(varies), variances), 1.0))
    observed = None if data.observed is None else data.observed[..., 0, :]
    return data, FeatureStatistics(xp.where(varies, variances, median), varies, noise_model, observed)


class Fences(NamedTuple):
    """Tukey-style fences on the ratios of variances to a reference. The masks, (..., p), mark those outside."""

    median: Array  # (..., 1): of the variances over the reference
    spread: Array  # (..., 1): their upper quartile over their lower one
    factor: Array  # (..., 1): the fences are the median times and divided by this
    low: Array
    high: Array


def fences(variances: Array, reference: Array, among: Array) -> Fences:
    """Compare variances with a reference, by the median and the spread of their ratios `among` some features."""
    xp = namespace(variances)
    ratios = variances / reference
    lower, median, upper = quantiles(ratios, among, 0.25, 0.5, 0.75)
    factor = xp.maximum(xp.maximum(upper / median, median / lower) ** constants.FENCE_SPREADS, constants.FENCE)
    return Fences(median, upper / lower, factor, ratios * factor < median, ratios > median * factor)


def is_complete(data: Multipliable, options: Options) -> bool:
    """Tell whether a data set's whole spectrum is used, and not its leading part alone."""
    largest = constants.LARGEST_COMPLETE_SPARSE if data.cheap_products else LARGEST_EXACT
    return min(data.n, data.p) <= largest or options.solver == "exact"


def needs_all_rows(options: Options) -> bool:
    """Tell whether the user has asked for something that a scatter matrix and a sample of rows cannot give."""
    return bool(options.heavy_tails or options.time_series)


def leading_width(data: Multipliable) -> int:
    """Return how many directions represent a data set that is not complete."""
    return constants.LEADING_SPARSE if data.cheap_products else constants.LEADING_DENSE


def robust_variances(data: DataSet, features: FeatureStatistics) -> Array | None:
    """Return robust variances, (..., p), from the quantiles of a few rows. A mostly constant feature gets 0.

    The rows are evenly spaced in the order of their standardised lengths, so their given order does not matter.
    """
    xp = namespace(data.like)
    rows = data.available_rows()
    if rows is None:
        return None
    present = rows.weights > 0
    by_length = xp.argsort(xp.where(present, rows.standardised_by(features.variances).row_squares(), xp.inf), axis=-1)
    available = count(present)[..., None]
    probes = positions(min(_PROBE_ROWS, rows.n), by_length)
    indices = xp.where(available > _PROBE_ROWS, (2 * probes + 1) * available // (2 * _PROBE_ROWS), probes)
    chosen = xp.where((indices < available)[..., None], rows.take(gather(by_length, indices)), xp.inf)
    ordered = xp.sort(chosen.mT, axis=-1, stable=False)
    size = xp.minimum(available, _PROBE_ROWS)[..., None]
    trimmed = size // 6
    # A sixth of a normal distribution lies beyond one standard deviation on each side.
    return ((gather(ordered, size - 1 - trimmed) - gather(ordered, trimmed))[..., 0] / 2) ** 2

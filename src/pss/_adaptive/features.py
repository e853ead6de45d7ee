"""Each feature's variance, and a data set's leading directions in any units."""

from typing import NamedTuple

from pss._adaptive import constants
from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.constants import positions
from pss._backend.tracing import fused
from pss._eigen.routes import LARGEST_EXACT
from pss._input.dataset import DataSet, Multipliable
from pss._linalg.masks import as_type, count, gather, quantiles
from pss._settings.options import Options
from pss._steps.noise import NoiseLaw, noise_law

_PROBE_ROWS = 16


class Features(NamedTuple):
    """What is known of each feature of a data set. Vectors are (..., p), in the data's units."""

    variances: Array  # a constant feature has the median one, so that it can serve as a unit
    live: Array  # not constant
    law: NoiseLaw  # of noise in the live features
    observed: Array | None  # the share of its values that are no filled gap; None if there were none

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of each feature's variance, (..., p), or (..., 1) if there were no gaps."""
        n = self.law.n[..., None]
        return n if self.observed is None else namespace(n).maximum((n + 1) * self.observed - 1, 0.0)

    def often_active(self, kurtosis: Array | float) -> Array:
        """Tell which variances rest on enough rows to be believed, however small they are."""
        return self.freedom > constants.FEWEST_ACTIVE * kurtosis

    def say_of_one_row(self, prior: Array) -> Array:
        """Return the part of each feature's variance, (..., p), that a prior would have if it were one more row."""
        return prior / (self.freedom + 1)

    def mean(self, values: Array) -> Array:
        """Average (..., p) over the live features, to (..., 1)."""
        xp = namespace(values)
        return xp.sum(xp.where(self.live, values, 0.0), axis=-1, keepdims=True) / self.law.p[..., None]

    def with_unit_mean(self, levels: Array) -> Array:
        """Scale noise levels to a mean of 1. A member that has failed gets white noise."""
        xp = namespace(levels)
        levels = levels / self.mean(levels)
        return xp.where(xp.isfinite(levels) & (levels > 0), levels, 1.0)

    def never_moved(self) -> Array:
        """Return the variance, of a constant feature: by the rule of succession it moves once in n + 2."""
        xp = namespace(self.variances)
        (large,) = quantiles(self.variances, self.live, 0.9)
        return self.mean(xp.minimum(self.variances, large)) / (self.freedom + 2)

    def steady(self, robust: Array) -> Array:
        """Tell which features move in most rows, given their `robust_variances`."""
        return robust > self.variances / constants.FENCE

    def counting(self, distinct_share: Array, center: bool) -> "Features":
        """Return the features of rows of which only this share, (...), are not copies."""
        n = namespace(distinct_share).maximum((self.law.n + int(center)) * distinct_share - int(center), 1.0)
        return self._replace(law=self.law._replace(n=n))


class Pattern(NamedTuple):
    """What a background suggests for the target's features. Vectors are (..., p); their scale means nothing."""

    variances: Array
    residuals: Array  # the variances that the leading directions leave
    levels: Array  # those, shrunk
    loadings: Array  # (..., p, k): the leading part of the covariance is their outer product
    moves: Array  # the feature is not constant
    sound: Array  # and no wild value rules its variance
    steady: Array  # and it moves in most rows


@fused
def measured(data: DataSet, center: bool, avoid_copy: bool = False) -> tuple[DataSet, Features]:
    """Return a data set about its mean, and its features."""
    xp = namespace(data.like)
    data = data.centred(center, avoid_copy)
    assert data.mean is not None
    variances = data.column_squares() / (data.n - center)
    # What varies only in its last digits is constant. NaN counts as live, so that `status` reports it.
    live = ~(variances <= (4 * epsilon(variances) * data.mean) ** 2 + smallest(variances) / epsilon(variances))
    (median,) = quantiles(variances, live, 0.5)
    # So is a reading that was rounded before it reached us, which is tiny beside both its own level and the others.
    jitter = xp.minimum((constants.STUCK_BESIDE_MEAN * data.mean) ** 2, constants.STUCK_BESIDE_OTHERS**2 * median)
    live = live & ~(variances < jitter)
    law = noise_law(data, center, xp.maximum(as_type(count(live), variances), 1.0))
    observed = None if data.observed is None else data.observed[..., 0, :]
    return data, Features(xp.where(live, variances, median), live, law, observed)


class Fences(NamedTuple):
    """Which features are out of line with a reference pattern. Masks are (..., p)."""

    median: Array  # (..., 1): of the variances over the reference
    spread: Array  # (..., 1): their upper quartile over their lower one
    reach: Array  # (..., 1): the factor on either side of it at which the fences stand
    low: Array
    high: Array


def fences(variances: Array, reference: Array, among: Array) -> Fences:
    """Compare variances with a reference, by the median and the spread of their ratios `among` some features."""
    xp = namespace(variances)
    ratios = variances / reference
    lower, median, upper = quantiles(ratios, among, 0.25, 0.5, 0.75)
    reach = xp.maximum(xp.maximum(upper / median, median / lower) ** constants.FENCE_SPREADS, constants.FENCE)
    return Fences(median, upper / lower, reach, ratios * reach < median, ratios > median * reach)


def is_complete(data: Multipliable, options: Options) -> bool:
    """Tell whether a data set's whole spectrum is used, and not its leading part alone."""
    largest = constants.LARGEST_COMPLETE_SPARSE if data.cheap_products else LARGEST_EXACT
    return min(data.n, data.p) <= largest or options.solver == "exact"


def needs_all_rows(options: Options) -> bool:
    """Tell whether the user has asked for something that a scatter matrix and a sample of rows cannot give."""
    return bool(options.heavy_tails or options.time_series)


def leading_width(data: Multipliable) -> int:
    """Return how many directions stand for a data set that is not complete."""
    return constants.LEADING_SPARSE if data.cheap_products else constants.LEADING_DENSE


def robust_variances(data: DataSet, features: Features) -> Array | None:
    """Return variances, (..., p), that no wild value sways, from a few rows. A feature that seldom moves has 0.

    The rows are evenly spaced in the order of their standardised lengths, so their given order does not matter.
    """
    xp = namespace(data.like)
    rows = data.known_rows()
    if rows is None:
        return None
    present = rows.weights > 0
    by_length = xp.argsort(xp.where(present, rows.in_units(features.variances).row_squares(), xp.inf), axis=-1)
    available = count(present)[..., None]
    probes = positions(min(_PROBE_ROWS, rows.n), by_length)
    places = xp.where(available > _PROBE_ROWS, (2 * probes + 1) * available // (2 * _PROBE_ROWS), probes)
    chosen = xp.where((places < available)[..., None], rows.take(gather(by_length, places)), xp.inf)
    ordered = xp.sort(chosen.mT, axis=-1, stable=False)
    size = xp.minimum(available, _PROBE_ROWS)[..., None]
    trimmed = size // 6
    # A sixth of a normal law lies beyond one standard deviation on each side.
    return ((gather(ordered, size - 1 - trimmed) - gather(ordered, trimmed))[..., 0] / 2) ** 2

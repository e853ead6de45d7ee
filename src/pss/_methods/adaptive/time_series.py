"""Time series: blend the estimate with that of the earlier rows, which show how much each feature can vary.

Cross-validation within the target cannot predict that an idle sensor or a pegged currency will vary again.
"""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.cholesky import cholesky_factor
from pss._backend.linalg import outer_gram
from pss._backend.tracing import jit_on_jax
from pss._input.dataset import DataSet
from pss._linalg.columns import finite_or_zero
from pss._linalg.factored import raise_diagonal
from pss._linalg.masks import join, quantiles, sum_of
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics
from pss._steps.serial_correlation import SerialCorrelation, step_variances

_MOVED_TO_FACTOR = 1e-3  # of the diagonal part, so that the rest has a Cholesky factor


class History(NamedTuple):
    """A background's own estimate, ``N^(1/2) (I + factor factor') N^(1/2)``, and the statistics that show its units."""

    noise: Array  # (..., p)
    factor: Array  # (..., p, k)
    features: FeatureStatistics
    step_variances: Array | None  # (..., p); None if its rows are not available


def history_weight(serial: SerialCorrelation) -> Array:
    """Return the backgrounds' weight, (..., 1), which is larger if the target has few effective rows."""
    weight = constants.MIN_HISTORY + constants.HISTORY_ROWS / (constants.HISTORY_ROWS + serial.effective_rows)
    return namespace(weight).minimum(weight, constants.MAX_HISTORY)[..., None]


def mean_noise(histories: list[History]) -> Array:
    """Return the diagonal part, (..., p), of the mean of the backgrounds' estimates."""
    return sum_of(history.noise for history in histories) / len(histories)


@jit_on_jax
def blend_with_history(noise: Array, factor: Array, histories: list[History], weight: Array) -> tuple[Array, Array]:
    """Return the diagonal and the factor of (1 - weight) times an estimate plus `weight` times the histories' mean."""
    xp = namespace(noise)
    blended = (1 - weight) * noise + weight * mean_noise(histories)
    parts = [((1 - weight) * noise, factor), *((weight / len(histories) * one.noise, one.factor) for one in histories)]
    factor = join([part * xp.sqrt(diagonal / blended)[..., None] for diagonal, part in parts])
    if factor.shape[-1] <= factor.shape[-2]:
        return blended, factor
    # More columns than features are redundant.
    root = cholesky_factor(raise_diagonal(finite_or_zero(outer_gram(factor)), _MOVED_TO_FACTOR))
    return blended * (1 - _MOVED_TO_FACTOR), root * (1 - _MOVED_TO_FACTOR) ** -0.5


@jit_on_jax
def in_other_units(target: DataSet, features: FeatureStatistics, history: History) -> Array:
    """Tell, (...), whether many features vary on a far different scale in a background than in the target."""
    rows = target.all_rows()
    if history.step_variances is None or rows is None:
        ratios = features.variances / history.features.variances
    else:
        ratios = step_variances(rows) / history.step_variances
    lower, upper = quantiles(ratios, features.varies & history.features.varies, 0.2, 0.8)
    return ((lower * constants.OTHER_UNITS < 1) | (upper > constants.OTHER_UNITS))[..., 0]

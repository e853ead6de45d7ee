"""The outlier checks of both methods, for the entry points that read rows but make no fit."""

from pss._backend.arrays import Array, has_values, namespace
from pss._backend.precision import widest_precision
from pss._backend.tracing import jit_on_jax
from pss._input.dataset import DataSet
from pss._input.rows import Rows
from pss._methods.adaptive.cautions import find_outlying_value, reference_variances
from pss._methods.adaptive.features import centre_and_summarise, robust_variances
from pss._methods.adaptive.spiked import standardised_lengths
from pss._result.messages import outlier_notice, warn_of
from pss._result.status import Caution, flag
from pss._steps.data_checks import find_outlying_row


def warn_of_outliers(data: DataSet, center: bool = True) -> None:
    """Give the warning that a fit would give of an outlying row or value in a data set, or in any member of a batch."""
    rows = data.all_rows()
    if rows is None or not has_values(rows.like):
        return
    with widest_precision(rows.like) as wide:
        bits, row, column = _outliers(rows.without_labels().as_dtype(wide), center)
        if has_values(bits):
            warn_of(outlier_notice(data.name, bits, row, column, data.labels.names if data.labels else None))


@jit_on_jax
def _outliers(rows: Rows, center: bool) -> tuple[Array, Array, Array]:
    """Return the caution bit, if any, with the row and the column that it means."""
    xp = namespace(rows.like)
    centred, features = centre_and_summarise(rows, center, avoid_copy=True)
    robust = robust_variances(centred, features)
    assert robust is not None
    assert isinstance(centred, Rows)
    value = find_outlying_value(centred, features, reference_variances(features, robust))
    # The paper's method judges a row in the data's units, and the adaptive method in those of each feature.
    in_data_units, longest = find_outlying_row(centred.row_squares(), features.noise_model.n, center)
    standardised, longest_standardised = find_outlying_row(
        standardised_lengths(centred, features), features.noise_model.n, center
    )
    is_row = standardised | (in_data_units & ~value.detected)
    bits = flag(is_row, Caution.TARGET_WILD_ROW) | flag(value.detected & ~is_row, Caution.TARGET_WILD_VALUE)
    return bits, xp.where(standardised, longest_standardised, xp.where(is_row, longest, value.row)), value.column

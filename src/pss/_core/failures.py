"""Say why a single data set cannot be fitted. In a batch, `status` does."""

from typing import Any, NoReturn

from pss._backend.arrays import Array, epsilon, has_values, namespace, smallest_normal
from pss._backend.precision import full_precision, widest_precision
from pss._input.checks import refuse_non_finite
from pss._input.dataset import DataSet
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._result.status import FAILED, Status


def refuse_if_failed(statuses: Array, source: DataSet, fixed: FixedParameters, options: Options) -> None:
    """Raise if a data set that is no batch has failed. This waits for its device."""
    if source.batch or not has_values(statuses):
        return
    with full_precision(source.like):
        # A batch of backgrounds gives the target a spectrum for each, but its own fault shows in them all.
        status = int(namespace(source.like).min(statuses & int(FAILED)))
        if not status:
            return
        if status & Status.TARGET_NOT_FINITE:
            refuse_non_finite(source, allow_missing=options.missing == "estimate")
    with widest_precision(source.like) as wide:
        squares = source.as_dtype(wide).centred(options.center).column_squares()
        variance = float(namespace(wide).mean(squares)) / source.n
        precision = wide.dtype
    if variance < smallest_normal(source.like) / epsilon(source.like):
        raise ValueError(
            f"{source.name} has no noise and no variance: its columns are constant, or so small that their "
            f"squares underflow {source.like.dtype}. Pass data that vary, rescaled if need be."
        )
    _refuse_noiseless(source, fixed, precision)


def _refuse_noiseless(source: DataSet, fixed: FixedParameters, precision: Any) -> NoReturn:
    """Raise for data whose spectrum is zero where a spike or the noise should be."""
    if fixed.noise is not None:
        raise ValueError(f"ranks for {source.name} is {fixed.rank}, more than the data span. Choose a lower rank.")
    raise ValueError(
        f"{source.name} has no noise: most of its eigenvalues are zero to the precision of {precision}. Drop "
        "constant columns and repeated rows, use float64 if the spikes are very large, or give the level in noise=."
        + ("" if fixed.rank is None else " Check too that its entry in ranks is not more than the data span.")
    )

"""Say why a single data set cannot be fitted. In a batch, `status` does."""

from typing import NoReturn

from pss._backend.arrays import epsilon, has_values, namespace, smallest
from pss._backend.precision import full_precision
from pss._input.checks import refuse_non_finite
from pss._input.dataset import DataSet
from pss._result.status import FAILED, Status
from pss._steps.known import Known
from pss._steps.options import Options
from pss._steps.spectrum import Spectrum


def refuse_if_failed(spectrum: Spectrum, source: DataSet, known: Known, options: Options) -> None:
    """Raise if a data set that is no batch has failed. This waits for its device."""
    if source.batch or not has_values(spectrum.status):
        return
    with full_precision(source.like):
        # A batch of backgrounds gives the target a spectrum for each, but its own fault shows in them all.
        status = int(namespace(source.like).min(spectrum.status & int(FAILED)))
        if not status:
            return
        if status & Status.TARGET_NOT_FINITE:
            refuse_non_finite(source)
        variance = float(namespace(source.like).mean(source.centred(options.center).column_squares())) / source.n
    if variance < smallest(source.like) / epsilon(source.like):
        raise ValueError(
            f"{source.name} has no noise and no variance: its columns are constant, or so small that their "
            f"squares underflow {source.like.dtype}. Pass data that vary, rescaled if need be."
        )
    _refuse_noiseless(source, known)


def _refuse_noiseless(source: DataSet, known: Known) -> NoReturn:
    """Raise for data whose spectrum is zero where a spike or the noise should be."""
    if known.noise is not None:
        raise ValueError(f"ranks for {source.name} is {known.rank}, more than the data span. Choose a lower rank.")
    raise ValueError(
        f"{source.name} has no noise: most of its eigenvalues are zero to the precision of {source.like.dtype}. Drop "
        "constant columns and repeated rows, use float64 if the spikes dwarf the noise, or give the level in noise=."
        + ("" if known.rank is None else " Check too that its entry in ranks is not more than the data span.")
    )

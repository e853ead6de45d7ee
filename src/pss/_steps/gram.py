"""The sample covariance of a data set on its smaller side."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.constants import identity
from pss._backend.tracing import fused
from pss._input.scatter import Source
from pss._result.status import Status, flag
from pss._steps.options import Options


class Gram(NamedTuple):
    """The sample covariance on the smaller side, as ``unit * matrix``."""

    matrix: Array  # its mean eigenvalue is 1; the identity for a member that failed
    unit: Array
    mean: Array | None
    status: Array


def gram_of(source: Source, options: Options) -> Gram:
    """Return the Gram matrix. Its trace shows NaN and infinity, so the data need no pass of their own."""
    xp, divisor = namespace(source.like), source.n - options.center
    matrix, mean = source.gram(options.center)
    unit, status, sound = _unit_and_status(matrix, divisor)
    matrix *= (1 / (unit * divisor))[..., None, None]
    if not options.reads_freely(sound) or not bool(xp.all(sound)):
        # LAPACK raises for a whole batch if one member is not finite.
        matrix = xp.where(sound[..., None, None], matrix, identity(matrix.shape[-1], matrix))
    return Gram(matrix, unit, mean, status)


@fused
def _unit_and_status(matrix: Array, divisor: int) -> tuple[Array, Array, Array]:
    xp = namespace(matrix)
    unit = xp.sum(xp.linalg.diagonal(matrix) / (matrix.shape[-1] * divisor), axis=-1)
    silent = flag(unit < smallest(matrix) / epsilon(matrix), Status.TARGET_NO_NOISE)
    status = xp.where(xp.isfinite(unit), silent, int(Status.TARGET_NOT_FINITE))
    sound = status == 0
    return xp.where(sound, unit, 1.0), status, sound

"""The sample covariance of a data set on its smaller side."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.constants import identity
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._input.scatter import Source
from pss._linalg.matrix_free import Operator
from pss._result.status import Status, flag
from pss._steps.options import Options


class Gram(NamedTuple):
    """The sample covariance on the smaller side, as ``unit * matrix``."""

    matrix: Array  # its mean eigenvalue is 1; the identity for a member that failed. An `Operator` if never formed
    unit: Array
    mean: Array | None
    status: Array
    diagonal: Array | None = None  # of `matrix`, which a solver may overwrite


@fused
def gram_of(source: Source, options: Options) -> Gram:
    """Return the Gram matrix. Its trace shows NaN and infinity, so the data need no pass of their own."""
    xp, divisor = namespace(source.like), source.n - options.center
    matrix, mean = source.gram(options.center)
    diagonal = xp.linalg.diagonal(matrix)
    unit, status, sound, scale = _unit_and_status(diagonal, divisor)
    diagonal = diagonal * scale[..., None]
    matrix *= scale[..., None, None]
    if not options.reads_freely(sound) or not bool(xp.all(sound)):
        # LAPACK raises for a whole batch if one member is not finite.
        matrix = xp.where(sound[..., None, None], matrix, identity(matrix.shape[-1], matrix))
    return Gram(matrix, unit, mean, status, diagonal)


def gram_operator(rows: Rows, options: Options) -> Gram:
    """Return the Gram matrix of centred sparse rows as its product with a block of vectors."""
    xp, side = namespace(rows.like), min(rows.n, rows.p)
    trace = xp.sum(rows.column_squares(), axis=-1, keepdims=True)
    unit, status, sound, scale = _unit_and_status(trace / side, rows.n - options.center)

    def times(block: Array) -> Array:
        image = rows.times(rows.lift(block.mT)) if rows.wide else rows.scatter_times(block.mT)
        return xp.where(sound, image.mT * scale, block)

    return Gram(Operator(times, side, rows.like), unit, rows.mean, status)


def _unit_and_status(diagonal: Array, divisor: int) -> tuple[Array, ...]:
    return _judged(namespace(diagonal).sum(diagonal / (diagonal.shape[-1] * divisor), axis=-1), divisor)


@pointwise
def _judged(unit: Array, divisor: int) -> tuple[Array, ...]:
    xp = namespace(unit)
    silent = flag(unit < smallest(unit) / epsilon(unit), Status.TARGET_NO_NOISE)
    status = xp.where(xp.isfinite(unit), silent, int(Status.TARGET_NOT_FINITE))
    unit = xp.where(status == 0, unit, 1.0)
    return unit, status, status == 0, 1 / (unit * divisor)

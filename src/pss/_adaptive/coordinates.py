"""The target's rows and the backgrounds' spikes in one orthonormal frame of side min(n, p) + r_Y.

The frame starts with the target's sample eigenvectors. For wide data it is never formed.
"""

from typing import NamedTuple

from pss._adaptive.joint_span import outside_basis
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.kernels import falling_eigh
from pss._backend.tracing import fused
from pss._input.sources import Rows
from pss._linalg.masks import gather, join
from pss._linalg.small import inverse_root

_TIE_BREAK = 1e-5


class Coordinates(NamedTuple):
    """The frame. The sample covariance is diagonal in it."""

    eigenvalues: Array  # (..., m), at unit noise
    gram_vectors: Array  # (..., m, m)
    others: Array  # (..., side, r_Y): the backgrounds' vectors
    to_rows: Array = None  # (..., n, m): the frame's first vectors as combinations of rows
    to_outside: Array = None  # (..., r_Y, r_Y): its last, as combinations of what the rows leave of `others`


def coordinates_of(rows: Rows, gram: Array, unit: Array, others: Array, n: int) -> Coordinates:
    """Build the frame from rows at unit noise, their Gram matrix divided by n * `unit`, and `others`."""
    values, vectors = _eigenpairs(gram, unit)
    if not rows.wide:
        return Coordinates(values, vectors, vectors.mT @ others)
    return _wide_frame(values, vectors, rows.times(others), others.mT @ others, n)


def row_lengths(rows: Rows, frame: Coordinates) -> Array:
    """Return the squared length of each row, up to a common factor.

    Rows of counts are often equally long, so the leading direction counts a little extra to tell them apart.
    """
    xp, leading = namespace(rows.like), frame.gram_vectors[..., :1]
    if rows.wide:
        lengths = frame.gram_vectors**2 @ frame.eigenvalues[..., None]
        return (lengths + _TIE_BREAK * leading**2 * frame.eigenvalues[..., :1, None])[..., 0]
    lengths = [xp.vecdot(block, block) + _TIE_BREAK * (block @ leading)[..., 0] ** 2 for _, block in rows.blocks()]
    return xp.concat(lengths, axis=-1)


def rows_at(rows: Rows, frame: Coordinates, index: Array, n: int) -> Array:
    """Return the chosen rows, (..., k, m), in the frame's first m coordinates; the rest are zero."""
    if rows.wide:
        chosen = gather(frame.gram_vectors.mT, index[..., None, :]).mT
        return chosen * namespace(chosen).sqrt(n * frame.eigenvalues)[..., None, :]
    return rows.take(index) @ frame.gram_vectors


def to_features(rows: Rows, frame: Coordinates, others: Array, vectors: Array) -> Array:
    """Turn orthonormal vectors in the frame, (..., side, k), into orthonormal vectors of features."""
    if not rows.wide:
        return frame.gram_vectors @ vectors
    m = frame.eigenvalues.shape[-1]
    on_others = frame.to_outside @ vectors[..., m:, :]
    on_rows = frame.to_rows @ (vectors[..., :m, :] - frame.others[..., :m, :] @ on_others)
    return _polished(rows.lift(on_rows) + others @ on_others)


@fused
def _eigenpairs(gram: Array, unit: Array) -> tuple[Array, Array]:
    values, vectors = falling_eigh(gram)
    resolved = values > 10 * epsilon(gram) * values[..., :1]
    return namespace(gram).where(resolved, values, 0.0) * unit[..., None], vectors


@fused
def _wide_frame(values: Array, vectors: Array, scores: Array, others_gram: Array, n: int) -> Coordinates:
    to_rows = vectors * inverse_root(n * values, values > 0)[..., None, :]
    inside = to_rows.mT @ scores
    rest = others_gram - inside.mT @ inside
    to_outside, _ = outside_basis(rest)
    return Coordinates(values, vectors, join([inside, to_outside.mT @ rest], axis=-2), to_rows, to_outside)


@fused
def _polished(basis: Array) -> Array:
    """Going through the Gram matrix blurs the weakest directions; one Newton step restores orthogonality."""
    return 1.5 * basis - basis @ (0.5 * (basis.mT @ basis))

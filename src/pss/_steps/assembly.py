"""Split a spiked estimate along the shared subspace, and lift the parts back to the features.

A vector is held as its coefficients on the sample eigenvectors of all the data sets, side by side. Together
they are not orthonormal and may be dependent, but are never inverted: only their Gram matrix is used.
"""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import identity, positions
from pss._backend.tracing import fused
from pss._eigen.small import padded_eigh
from pss._linalg.columns import fix_signs, inverse_root, polish
from pss._linalg.masks import first, gather, join, keep_columns


class Split(NamedTuple):
    """Orthonormal directions of one data set, with their variance above the noise."""

    shared: Array  # (..., all widths, pairs)
    distinct: Array  # (..., all widths, width)
    both: Array  # (..., all widths, width): the shared directions, then the distinct ones
    strengths: Array  # (..., width), for `both`


def split(shared: Array, shared_rank: Array, gram: Array, *, offset: int, strengths: Array, rank: Array) -> Split:
    """Return the plug-in estimate of equation (5): P S P, plus (I - P) S (I - P) truncated to rank - shared_rank.

    P projects on the columns of `shared`. S has the given strengths on the eigenvectors from `offset` on.
    """
    xp = namespace(gram)
    width, pairs = strengths.shape[-1], shared.shape[-1]
    live = first(rank, width)
    # S = F F'. A given rank may reach under the noise level, and a trace of strength keeps such a direction defined.
    roots = xp.sqrt(xp.where(live, xp.maximum(strengths, epsilon(gram) ** 0.6), 0.0))
    factor = identity(gram.shape[-1], gram)[:, offset : offset + width] * roots[..., None, :]

    inside = shared.mT @ gram @ factor
    shared_strengths, rotation = padded_eigh(inside @ inside.mT, first(shared_rank, pairs))

    outside = factor - shared @ inside
    distinct_strengths, mixing = padded_eigh(outside.mT @ gram @ outside, live)
    distinct = outside @ (mixing * inverse_root(distinct_strengths, first(rank - shared_rank, width))[..., None, :])
    columns = polish(join([shared @ rotation, distinct]), gram, steps=2)

    # Close the gap between the shared columns in use and the distinct ones.
    places, used = positions(width, gram), shared_rank[..., None]
    order = xp.where(places < used, places, places - used + pairs)
    merged = gather(join([shared_strengths, distinct_strengths], core=1), order)
    both = keep_columns(gather(columns, order[..., None, :]), live)
    return Split(columns[..., :pairs], columns[..., pairs:], both, xp.where(live, merged, 0.0))


@fused
def lift(eigenvectors: list[Array], coefficients: Array) -> Array:
    """Return the vectors, (..., p, k), that have these coefficients on the eigenvectors."""
    # They are computed as rows, which BLAS does faster, and in which each vector is contiguous.
    start = eigenvectors[0].shape[-1]
    total = coefficients[..., :start, :].mT @ eigenvectors[0].mT
    for vectors in eigenvectors[1:]:
        total += coefficients[..., start : start + vectors.shape[-1], :].mT @ vectors.mT
        start += vectors.shape[-1]
    return total.mT


@fused
def lift_basis(eigenvectors: list[Array], coefficients: Array) -> Array:
    """Lift a basis that users will read, fixing its signs."""
    return fix_signs(lift(eigenvectors, coefficients))

"""Split a spiked estimate along the shared subspace, and lift the parts back to the features.

A vector is represented by its coefficients on the sample eigenvectors of all the data sets, side by side. These are not
orthonormal and may be linearly dependent, but only their Gram matrix is used, and it is never inverted.
"""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.cached import identity, positions
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import padded_eigh
from pss._linalg.columns import fix_signs, inverse_root, reorthonormalise
from pss._linalg.masks import gather, join, keep_columns, prefix_mask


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
    active = prefix_mask(rank, width)
    # Factor S = F F'. A given rank may include eigenvalues under the noise level. A tiny positive strength keeps their
    # directions defined.
    roots = xp.sqrt(xp.where(active, xp.maximum(strengths, epsilon(gram) ** 0.6), 0.0))
    factor = identity(gram.shape[-1], gram)[:, offset : offset + width] * roots[..., None, :]

    inside = shared.mT @ gram @ factor
    shared_strengths, rotation = padded_eigh(inside @ inside.mT, prefix_mask(shared_rank, pairs))

    outside = factor - shared @ inside
    distinct_strengths, mixing = padded_eigh(outside.mT @ gram @ outside, active)
    distinct = outside @ (
        mixing * inverse_root(distinct_strengths, prefix_mask(rank - shared_rank, width))[..., None, :]
    )
    columns = reorthonormalise(join([shared @ rotation, distinct]), gram, steps=2)

    # Remove the padding between the shared columns and the distinct ones.
    index, used = positions(width, gram), shared_rank[..., None]
    order = xp.where(index < used, index, index - used + pairs)
    merged = gather(join([shared_strengths, distinct_strengths], core=1), order)
    both = keep_columns(gather(columns, order[..., None, :]), active)
    return Split(columns[..., :pairs], columns[..., pairs:], both, xp.where(active, merged, 0.0))


@jit_on_jax
def lift(eigenvectors: list[Array], coefficients: Array) -> Array:
    """Return the vectors, (..., p, k), that have these coefficients on the eigenvectors."""
    # They are computed as rows, which BLAS does faster, and in which each vector is contiguous.
    start = eigenvectors[0].shape[-1]
    total = coefficients[..., :start, :].mT @ eigenvectors[0].mT
    for vectors in eigenvectors[1:]:
        total += coefficients[..., start : start + vectors.shape[-1], :].mT @ vectors.mT
        start += vectors.shape[-1]
    return total.mT


@jit_on_jax
def lift_basis(eigenvectors: list[Array], coefficients: Array) -> Array:
    """Lift a basis that users will read, fixing its signs."""
    return fix_signs(lift(eigenvectors, coefficients))

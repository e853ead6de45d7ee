"""Subspace iteration with the Nystrom approximation: an approximate leading subspace from a few products."""

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.random import shifted_normals
from pss._eigen.request import Eigenpairs, Operator, Request, library_eigh, orthonormaliser
from pss._linalg.columns import above_rounding, finite_or_zero, inverse_root

_PASSES = 3


def iterate(operator: Operator, request: Request) -> Eigenpairs:
    """Approximate the leading pairs of a positive semi-definite matrix."""
    assert request.leading is not None
    vectors = shifted_normals((operator.side, request.leading), request.seed, operator.like)
    for _ in range(_PASSES):
        values, vectors = nystrom(vectors, operator.times(vectors.mT).mT)
    return Eigenpairs(values, vectors)


def nystrom(vectors: Array, image: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of A V (V'A V)^-1 V'A, given V and its `image` A V: one step of the iteration."""
    image = finite_or_zero(image)
    factor = image @ orthonormaliser(finite_or_zero(vectors.mT @ image), 100 * epsilon(image))
    values, rotation = library_eigh(finite_or_zero(factor.mT @ factor))
    values = namespace(values).maximum(values, 0.0)
    return values, factor @ (rotation * inverse_root(values, above_rounding(values))[..., None, :])

"""A data set's leading eigenpairs, in whatever units it is read."""

from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, item_bytes, namespace
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._input.scatter import Source
from pss._linalg.filtering import exact_eigensystem
from pss._linalg.small import finite_or_zero, inverse_root, newton_step, orthonormaliser, resolved, safe_eigh
from pss._linalg.solvers import LARGEST_EXACT
from pss._steps.gram import Gram, gram_of
from pss._steps.options import Options

_LARGEST_EXACT_SPARSE = 1000
_WIDEST, _WIDEST_SPARSE = 1024, 256
_PASSES = 3


class Leading(NamedTuple):
    """Eigenpairs of a sample covariance. A pair that is only rounding is zero."""

    values: Array  # (..., k)
    vectors: Array  # (..., p, k)

    def loadings(self, units: Array) -> Array:
        """Return F, (..., p, k), such that FF' is this part of the covariance in the data's own units."""
        return self.vectors * self.values[..., None, :] ** 0.5 * units[..., None] ** 0.5


def is_small(source: Source, options: Options) -> bool:
    """Tell whether a data set's whole spectrum is used, and not its leading part alone."""
    largest = _LARGEST_EXACT_SPARSE if source.sparse else LARGEST_EXACT
    return min(source.n, source.p) <= largest or options.solver == "exact"


def widest(source: Source) -> int:
    """Return how many eigenpairs stand for a data set that is not small."""
    return _WIDEST_SPARSE if source.sparse else _WIDEST


@fused
def leading_pairs(source: Source, k: int, options: Options) -> Leading:
    """Return `k` pairs: exactly for a small data set, and otherwise by subspace iteration."""
    if is_small(source, options):
        gram = gram_of(source, options)
        values, leading = exact_eigensystem(gram.matrix)
        return from_gram(source, gram, values[..., :k], leading(k), options)
    return iterated(source, k, options)


def iterated(source: Source, k: int, options: Options) -> Leading:
    """Approximate `k` pairs by a few passes of subspace iteration."""
    vectors = fixed_normals((source.p, k), options.seed, source.like)
    for _ in range(_PASSES):
        values, vectors = refined(source, vectors, options)
    return Leading(values, vectors)


def from_gram(source: Source, gram: Gram, values: Array, vectors: Array, options: Options) -> Leading:
    """Turn the eigenpairs of a Gram matrix into those of the covariance."""
    live = resolved(values)
    values = namespace(values).where(live, values * gram.unit[..., None], 0.0)
    if isinstance(source, Rows) and source.wide:
        scale = inverse_root(values * (source.n - options.center), live)
        vectors = straightened(finite_or_zero(source.lift(vectors * scale[..., None, :])))
    return Leading(values, vectors)


def refined(source: Source, vectors: Array, options: Options) -> Leading:
    """Take one step of subspace iteration from `vectors`, by the Nystrom approximation."""
    image = finite_or_zero(source.scatter_times(vectors) / (source.n - options.center))
    factor = image @ orthonormaliser(finite_or_zero(vectors.mT @ image), 100 * epsilon(image))
    values, turn = safe_eigh(factor.mT @ factor)
    return Leading(values, factor @ (turn * inverse_root(values, resolved(values))[..., None, :]))


def straightened(basis: Array) -> Array:
    """In float32 a Gram matrix blurs the weakest directions. One Newton step restores their orthogonality."""
    return basis if item_bytes(basis) == 8 else newton_step(basis, basis @ (basis.mT @ basis))

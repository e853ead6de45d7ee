"""The methods that the paper compares with, batched. Data have mean zero and shape (..., n, p)."""

from typing import NamedTuple

from pss._backend.arrays import AnyArray, Array, namespace
from pss._backend.cached import identity, positions
from pss._backend.linalg import linalg, outer_gram
from pss._backend.tracing import jit_on_jax
from pss._eigen.request import Request
from pss._eigen.routes import eigenpairs, eigh
from pss._eigen.small import matrix_power, padded_eigh
from pss._linalg.columns import column_squares, inverse_root
from pss._linalg.masks import as_type, count, full, join, keep_columns, prefix_mask, sum_of
from pss._result.covariance import Covariance
from pss.simulate._losses import squared_norm

_CDE_COSINE = 0.9
_MGCOV_STEPS = 60
_PERPCA_ROUNDS = 25
_PERPCA_RATE = 1.0
_PERPCA_GRID = 15
_VALIDATION_PARTS = 5


class PeerEstimate(NamedTuple):
    """A comparison method's shared rank and target covariance."""

    rank: Array
    covariance: Covariance


def principal_components(x: Array, k: int) -> tuple[Array, Array]:
    """Return every eigenvalue of x'x, and its leading `k` eigenvectors."""
    wide = x.shape[-2] < x.shape[-1]
    values, vectors, *_ = eigenpairs(outer_gram(x if wide else x.mT), Request(leading=k))
    vectors = x.mT @ vectors if wide else vectors
    return values, vectors / namespace(x).sqrt(column_squares(vectors))[..., None, :]


def sample_error(x: Array, truth: Covariance) -> Array:
    """Return the Frobenius error of x'x / n, through the smaller Gram matrix."""
    xp, (n, p) = namespace(x), x.shape[-2:]
    own = squared_norm(outer_gram(x if n < p else x.mT)) / n**2
    cross = (squared_norm(x) + xp.sum(column_squares(x @ truth.basis) * truth.excess, axis=-1)) / n
    return xp.sqrt(own - 2 * cross + p + xp.sum(truth.excess * (2 + truth.excess), axis=-1))


def cde_rank(target_vectors: Array, background_vectors: Array) -> Array:
    """Return r_X less the contrastive dimension of Hawke, Ma and Li: the cosines of at least 0.9."""
    overlap = target_vectors.mT @ background_vectors
    return count(eigh(overlap @ overlap.mT)[0] >= _CDE_COSINE**2)


def mgcov(x: Array, y: Array, width: int) -> PeerEstimate:
    """Return the EM point estimate of Franks and Hoff's model, in which one subspace holds every spike."""
    xp, stacked = namespace(x), join([x, y], axis=-2)
    values, start = principal_components(stacked, width)
    short, long = sorted(stacked.shape[-2:])
    ratio = short / long
    factor = 0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43  # Gavish and Donoho's threshold
    median = (xp.sqrt(values[..., (short - 1) // 2]) + xp.sqrt(values[..., short // 2])) / 2
    rank = xp.minimum(count(values > (factor * median[..., None]) ** 2), width)
    basis = keep_columns(start, prefix_mask(rank, width))
    totals = [squared_norm(x), squared_norm(y)]
    for _ in range(_MGCOV_STEPS):
        basis = _mgcov_step([x, y], totals, basis, rank)
    return PeerEstimate(rank, _within(x, basis))


@jit_on_jax
def _mgcov_step(groups: list[AnyArray], totals: list[AnyArray], basis: AnyArray, rank: AnyArray) -> AnyArray:
    """Take an E step, then move to the orthonormal matrix nearest the M step's ascent direction."""
    ascent: AnyArray = 0.0
    s, ridge = as_type(rank, basis)[..., None, None], 1e-5 * identity(basis.shape[-1], basis)
    for rows, total in zip(groups, totals, strict=True):
        n, p = rows.shape[-2:]
        scores = rows @ basis
        inside = (n + s + 1) * linalg("inv", scores.mT @ scores + ridge)
        outside = (n * (p - s) + 2) / (total - squared_norm(scores))[..., None, None]
        # The added multiple of the basis moves no fixed point, and keeps weak directions from oscillating.
        ascent = ascent + rows.mT @ (outside * scores - scores @ inside) + n * basis
    return _nearest_orthonormal(ascent)


def perpca(
    x: AnyArray, y: AnyArray, totals: tuple[int, int], shared_rank: int, max_rank: int = _PERPCA_GRID
) -> PeerEstimate:
    """Return the personalised PCA of Shi and Al Kontar, started from each set's own leading vectors.

    The shared rank, from 0 to `max_rank`, is that with the least reconstruction error on the last fifth of the rows;
    all candidates run as one batch. Each set's own rank is its true one, its total less the true `shared_rank`.
    """
    xp, cuts = namespace(x), [rows.shape[-2] - rows.shape[-2] // _VALIDATION_PARTS for rows in (x, y)]
    training = [rows[..., :cut, :] for rows, cut in zip((x, y), cuts, strict=True)]
    bases = _perpca_bases(training, totals, shared_rank, positions(max_rank + 1, x), max_rank)
    kept = sum_of(
        squared_norm(rows[..., None, cut:, :] @ basis) / (rows.shape[-2] - cut)
        for rows, cut, basis in zip((x, y), cuts, bases, strict=True)
    )
    rank = xp.argmax(kept, axis=-1)
    return PeerEstimate(
        rank, _within(x, _perpca_bases([x, y], totals, shared_rank, rank[..., None], max_rank)[0][..., 0, :, :])
    )


def _perpca_bases(
    groups: list[Array], totals: tuple[int, int], shared_rank: int, ranks: Array, max_rank: int
) -> list[Array]:
    """Return each group's [shared, own] basis, (..., candidates, p, width), for the candidate shared `ranks`."""
    xp, own = namespace(ranks), []
    starts = [
        principal_components(rows, total - shared_rank + max_rank)[1]
        for rows, total in zip(groups, totals, strict=True)
    ]
    # Vectors past a set's total count for little, and are there so that the grid can pass the totals.
    starts = [
        start * (0.1 + 0.9 * as_type(positions(start.shape[-1], start) < total, start))
        for start, total in zip(starts, totals, strict=True)
    ]
    both = join(starts)
    shared = _nearest_orthonormal(both @ eigh(both.mT @ both)[1][..., :max_rank])
    shared = keep_columns(shared[..., None, :, :], prefix_mask(ranks, max_rank))
    for start, total in zip(starts, totals, strict=True):
        rest = start[..., None, :, :] - shared @ (shared.mT @ start[..., None, :, :])
        values, mixing = eigh(rest.mT @ rest)
        scale = inverse_root(values, positions(start.shape[-1], start) < total - shared_rank)
        own.append(xp.flip(rest @ (mixing * scale[..., None, :]), axis=-1))
    for _ in range(_PERPCA_ROUNDS):
        shared, own = _perpca_round(groups, shared, own, ranks)
    return [_beside(shared, vectors) for vectors in own]


@jit_on_jax
def _perpca_round(
    groups: list[AnyArray], shared: AnyArray, own: list[AnyArray], ranks: AnyArray
) -> tuple[AnyArray, list[AnyArray]]:
    xp, proposals, moved = namespace(shared), [], []
    for rows, vectors in zip(groups, own, strict=True):
        basis = _beside(shared, vectors)
        # One wide product serves every candidate.
        flat = xp.reshape(basis.mT, (*basis.shape[:-3], -1, basis.shape[-2]))
        image = xp.reshape((flat @ rows.mT) @ rows, basis.mT.shape).mT / rows.shape[-2]
        basis, common = _nearest_orthonormal(basis + 2 * _PERPCA_RATE * image), prefix_mask(ranks, basis.shape[-1])
        proposals.append(keep_columns(basis, common)[..., : shared.shape[-1]])
        moved.append(keep_columns(basis, ~common))
    return _nearest_orthonormal(sum_of(proposals)), moved


def _beside(shared: Array, own: Array) -> Array:
    """Fill the leading, empty columns of `own` with `shared`, after making the rest orthogonal to it."""
    padding = full(0.0, (shared.shape[-2], own.shape[-1] - shared.shape[-1]), own)
    return join([shared, padding]) + _nearest_orthonormal(own - shared @ (shared.mT @ own))


def _nearest_orthonormal(matrix: Array) -> Array:
    """Return the polar factor; zero columns stay zero."""
    return keep_columns(matrix @ matrix_power(matrix.mT @ matrix, -0.5), column_squares(matrix) > 0)


def _within(x: Array, basis: Array) -> Covariance:
    """Return the sample covariance inside a subspace, floored at the mean variance outside it."""
    xp, (n, p), active = namespace(x), x.shape[-2:], column_squares(basis) > 0.5
    scores = x @ basis
    noise = ((squared_norm(x) - squared_norm(scores)) / (n * (p - as_type(count(active), x))))[..., None]
    values, rotation = padded_eigh(scores.mT @ scores / n, active)
    return Covariance(noise, basis @ rotation, xp.maximum(values / noise - 1, 0.0), 0 * x[..., 0, :])

"""Two estimates of the whole spectrum: the target's own, and the one made after whitening by the backgrounds.

In both, the variance along the i-th eigenvector is that of held-out rows along their fold's i-th eigenvector.
"""

from typing import NamedTuple

from pss._adaptive.background_basis import BackgroundBasis
from pss._adaptive.eigenbasis import Eigenbasis
from pss._adaptive.folds import times
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.constants import positions
from pss._linalg.isotonic import falling_variances
from pss._linalg.masks import as_count, as_type, filled, gather, join
from pss._linalg.small import inverse_root, resolved, safe_eigh

_SOFTENED_ABOVE = 30.0


class Estimate(NamedTuple):
    """``diag(diagonal) + L core L'`` in a basis that holds L, the target's eigenvectors; `floor` outside it."""

    floor: Array  # (..., 1)
    diagonal: Array  # (..., d), or (..., 1) where it is the floor
    cores: Array  # (..., F + 1, r, r)
    logdets: Array  # (..., F, 1)
    distances: Array  # (..., F, s): of the held-out rows


def own_estimate(own: Eigenbasis, scored: Array, p: Array) -> Estimate:
    """Estimate from the target alone. `scored` weighs the held-out rows and sums to 1; `p` is (..., 1)."""
    energies = (own.along @ own.turns[..., :-1, :, :]) ** 2
    return _cross_validated(own.turns, own.values > 0, energies, own.lengths, scored, p)


def transferred_estimate(
    own: Eigenbasis, basis: BackgroundBasis, scored: Array, p: Array, independence: Array
) -> Estimate:
    """Whiten by the backgrounds' eigenvectors with the target's variances along them, estimate, and colour again."""
    xp, (side, _) = namespace(scored), basis.target.shape[-2:]
    squares, k = basis.held**2, basis.live.shape[-1]
    weights = as_type(basis.live, scored)
    totals = _over_rows(squares[..., :k], scored) * weights
    mean = xp.sum(scored * own.lengths, axis=(-2, -1))[..., None]
    rest, rest_weight = (whole - xp.sum(x, axis=-1, keepdims=True) for whole, x in [(mean, totals), (p, weights)])
    variances = falling_variances(totals, weights, rest, rest_weight, 30 * epsilon(mean)) * (p / mean)
    # The target sees its strongest directions well by itself. Whitening them away would impose the backgrounds'.
    variances = (variances / xp.sqrt(1 + variances / _SOFTENED_ABOVE)) ** independence[..., None]
    floor = variances[..., -1:]
    diagonal = join([xp.where(basis.live, variances[..., :-1], floor), floor * filled(1.0, (side - k,), floor)], core=1)

    weighted = basis.target / diagonal[..., None]
    factors = own.turns * xp.sqrt(own.values)[..., None, :]
    values, turns = safe_eigh(factors.mT @ (basis.target.mT @ weighted)[..., None, :, :] @ factors)
    live = resolved(values)
    vectors = factors @ (turns * inverse_root(values, live)[..., None, :])
    energies = (times(basis.held, weighted) @ vectors[..., :-1, :, :]) ** 2
    white = _cross_validated(vectors, live, energies, diagonal_distances(own, squares, diagonal, floor), scored, p)
    logdets = white.logdets + diagonal_logdet(diagonal, floor, p)[..., None]
    return Estimate(white.floor * floor, white.floor * diagonal, white.cores, logdets, white.distances)


def diagonal_distances(own: Eigenbasis, squares: Array, diagonal: Array, floor: Array) -> Array:
    """Return the held-out rows' distances, (..., F, s), under a diagonal; `squares` holds their coordinates'."""
    xp = namespace(squares)
    outside = xp.maximum(own.lengths - xp.sum(squares, axis=-1), 0.0)
    return times(squares, 1 / diagonal[..., None])[..., 0] + outside / floor[..., None]


def diagonal_logdet(diagonal: Array, floor: Array, p: Array) -> Array:
    """Return the log determinant, (..., 1), of a diagonal that continues with `floor` to the side p."""
    xp = namespace(diagonal)
    return xp.sum(xp.log(diagonal / floor), axis=-1, keepdims=True) + p * xp.log(floor)


def _over_rows(values: Array, scored: Array) -> Array:
    return namespace(values).sum(scored[..., None, :] @ values, axis=(-3, -2))


def _cross_validated(vectors: Array, live: Array, energies: Array, lengths: Array, scored: Array, p: Array) -> Estimate:
    """Fit monotone variances to the held-out rows' `energies` along each fold's `vectors`."""
    xp, live = namespace(scored), as_type(live, scored)
    in_folds, energies = live[..., :-1, :], energies * live[..., :-1, None, :]
    outside = xp.maximum(lengths - xp.sum(energies, axis=-1), 0.0)
    weights = (xp.sum(scored, axis=-1)[..., None, :] @ in_folds)[..., 0, :]
    rank = xp.sum(weights, axis=-1, keepdims=True)
    rest = _over_rows(outside[..., None], scored)
    variances = falling_variances(_over_rows(energies, scored), weights, rest, p - rank, 30 * epsilon(p))
    floor, logs = variances[..., -1:], xp.log(variances)

    # All rows have more eigenvectors than a fold's, so the sequence is stretched to their number.
    stretch = xp.minimum(rank / xp.maximum(xp.sum(live[..., -1, :], axis=-1, keepdims=True), 1.0), 1.0)
    places = as_type(positions(live.shape[-1], p), p) * stretch
    below = as_count(xp.floor(places))
    low, high = gather(logs, below), gather(logs, below + 1)
    stretched = xp.exp(low + (places - xp.floor(places)) * (high - low))
    kept = in_folds * (variances[..., :-1] - floor)[..., None, :]
    excess = xp.maximum(join([kept, live[..., -1:, :] * (stretched - floor)[..., None, :]], axis=-2), 0.0)

    logdets = in_folds @ (logs[..., :-1] - logs[..., -1:])[..., None] + (p * logs[..., -1:])[..., None]
    distances = times(energies, 1 / variances[..., :-1, None])[..., 0] + outside / floor[..., None]
    return Estimate(floor, floor, (vectors * excess[..., None, :]) @ vectors.mT, logdets, distances)

"""Pooling two estimates of one subspace."""

from pss._backend.arrays import Array, epsilon, namespace


def pooled_pair(cosines: Array, alpha: Array) -> tuple[Array, Array]:
    """Return (x, y) such that x z + y w is a leading unit eigenvector of alpha P_X + (1 - alpha) P_Y.

    z and w are principal vectors with the given cosine. The form in the proof of Theorem 7 vanishes
    at alpha = 1 with cosine 0, and its mirror image at alpha = 0; their sum serves everywhere.
    """
    xp = namespace(cosines)
    beta = 1 - alpha
    gap = xp.sqrt((alpha - beta) ** 2 + 4 * alpha * beta * cosines**2)
    tie_break = epsilon(cosines) ** 2  # alpha = 1/2 with cosine 0
    x = alpha * cosines + (gap + (alpha - beta)) / 2 + tie_break
    y = beta * cosines + (gap - (alpha - beta)) / 2 + tie_break
    length = xp.sqrt(x * x + y * y + 2 * x * y * cosines)
    return x / length, y / length


def optimal_weight(target_loss: Array, background_loss: Array, gain: Array) -> Array:
    """Return alpha* = 1/2 + (L_Y - L_X) / (2 (r_S - T)), which minimises equation (6), or 1/2 for no pairs."""
    xp = namespace(gain)
    alpha = 0.5 + (background_loss - target_loss) / (2 * xp.where(gain > 0, gain, 1.0))
    return xp.minimum(xp.maximum(alpha, 0.0), 1.0)


def paired_losses(target_squared_sines: Array, background_squared_sines: Array) -> tuple[Array, Array, Array]:
    """Return L_X, L_Y and r_S - T of equation (6) from the squared sines 1 - phi^2, pairing the spikes in order."""
    xp = namespace(target_squared_sines)
    gain = target_squared_sines + background_squared_sines - target_squared_sines * background_squared_sines
    return xp.sum(target_squared_sines, axis=-1), xp.sum(background_squared_sines, axis=-1), xp.sum(gain, axis=-1)


def chance_cosine(target_rank: Array, background_rank: Array, p: Array) -> Array:
    """Return the typical largest cosine between two unrelated subspaces."""
    return (target_rank**0.5 + background_rank**0.5) / p**0.5

"""Two estimates of one subspace: the angles between them, and the gain from pooling them."""

from pss._backend.arrays import AnyArray, Array, as_scalar, namespace
from pss._backend.cached import identity
from pss._eigen.small import singular_values, square_svd
from pss._linalg.columns import column_squares
from pss._theory import pooling, spikes
from pss.rmt._arguments import floats, fractions, on_their_device, positive


@on_their_device
def limiting_cosines(
    target_spikes: AnyArray,
    background_spikes: AnyArray,
    c_target: float,
    c_background: float,
    overlap: AnyArray = None,
) -> AnyArray:
    """Limits of the cosines between the two sample spiked subspaces.

    Parameters
    ----------
    target_spikes : array, shape (..., r_X)
    background_spikes : array, shape (..., r_Y)
        Population eigenvalues.
    c_target, c_background : float
        Aspect ratios.
    overlap : array, shape (..., r_X, r_Y), optional
        Inner products Q'U of the population eigenvectors. The default, the identity, pairs them in order.

    Returns
    -------
    array, shape (..., min(r_X, r_Y))
        The singular values of ``Phi_X Q'U Phi_Y``, decreasing.
    """
    x, y, overlap = _phis(target_spikes, background_spikes, c_target, c_background, overlap, "overlap")
    return singular_values(x[..., None] * overlap * y[..., None, :])


@on_their_device
def pooling_loss(
    alpha: AnyArray,
    target_spikes: AnyArray,
    background_spikes: AnyArray,
    c_target: float,
    c_background: float,
    rotation: AnyArray = None,
    *,
    exact: bool = True,
) -> AnyArray:
    """Limit of half the squared Frobenius error of the pooled shared projection.

    Parameters
    ----------
    alpha : array, shape (...)
        The target's weight, in [0, 1].
    target_spikes, background_spikes : array, shape (..., r_S)
        The shared population eigenvalues.
    c_target, c_background : float
        Aspect ratios.
    rotation : array, shape (..., r_S, r_S), optional
        R in ``U_S = Q_S R``; the identity by default.
    exact : bool
        The paper's L(alpha), or with ``False`` its quadratic approximation.

    Returns
    -------
    array, shape (...)
    """
    x, y, rotation = _phis(target_spikes, background_spikes, c_target, c_background, rotation, "rotation")
    xp, alpha = namespace(x), fractions(alpha, "alpha", x)
    if not exact:
        target_loss, background_loss, gain = _losses(x, y, rotation)
        return as_scalar(alpha * target_loss + (1 - alpha) * background_loss - alpha * (1 - alpha) * gain)
    left, cosines, right = square_svd(x[..., None] * rotation * y[..., None, :])
    along_x, along_y = pooling.pooled_pair(cosines, alpha[..., None])
    captured = x[..., None] * left * along_x[..., None, :]
    captured = captured + rotation @ (y[..., None] * right) * along_y[..., None, :]
    return as_scalar(x.shape[-1] - xp.sum(column_squares(captured), axis=-1))


@on_their_device
def optimal_weight(
    target_spikes: AnyArray,
    background_spikes: AnyArray,
    c_target: float,
    c_background: float,
    rotation: AnyArray = None,
) -> AnyArray:
    """Weight of the target that minimises the approximate `pooling_loss`.

    Parameters
    ----------
    target_spikes, background_spikes : array, shape (..., r_S)
        The shared population eigenvalues.
    c_target, c_background : float
        Aspect ratios.
    rotation : array, shape (..., r_S, r_S), optional
        R in ``U_S = Q_S R``. The default, the identity, gives the rule that `pss.fit` uses.

    Returns
    -------
    array, shape (...)
        In [0, 1].
    """
    x, y, rotation = _phis(target_spikes, background_spikes, c_target, c_background, rotation, "rotation")
    return as_scalar(pooling.optimal_weight(*_losses(x, y, rotation)))


@on_their_device
def pooling_gain(
    target_spikes: AnyArray,
    background_spikes: AnyArray,
    c_target: float,
    c_background: float,
    rotation: AnyArray = None,
) -> AnyArray:
    """Reduction of the approximate `pooling_loss` from the target alone to the `optimal_weight`.

    This is the paper's ``((r_S - T) + (L_X - L_Y))^2 / (4 (r_S - T))``.

    Parameters
    ----------
    target_spikes, background_spikes, c_target, c_background, rotation
        As in `optimal_weight`.

    Returns
    -------
    array, shape (...)
        At least 0.
    """
    x, y, rotation = _phis(target_spikes, background_spikes, c_target, c_background, rotation, "rotation")
    losses = _losses(x, y, rotation)
    return as_scalar((1 - pooling.optimal_weight(*losses)) ** 2 * losses[2])


def _losses(x: Array, y: Array, rotation: Array) -> tuple[Array, Array, Array]:
    """Return L_X, L_Y and r_S - T: the rotation averages the background's sines over each target spike."""
    rotated = namespace(x).sum(rotation**2 * (1 - y**2)[..., None, :], axis=-1)
    return pooling.paired_losses(1 - x**2, rotated)


def _phis(
    target: Array, background: Array, c_target: float, c_background: float, link: Array, name: str
) -> tuple[Array, Array, Array]:
    target = floats(target, "target_spikes")
    background = floats(background, "background_spikes", target)
    if target.ndim == 0 or background.ndim == 0:
        raise ValueError("target_spikes and background_spikes must be sequences. Write one spike as [spike].")
    shape = (target.shape[-1], background.shape[-1])
    if name == "rotation" and shape[0] != shape[1]:
        raise ValueError(f"target_spikes and background_spikes have lengths {shape}. Give the shared ones only.")
    link = identity(max(shape), target)[: shape[0], : shape[1]] if link is None else floats(link, name, target)
    if tuple(link.shape[-2:]) != shape:
        raise ValueError(f"{name} has shape {tuple(link.shape)}, but the spikes call for {shape}.")
    x = spikes.phi(target, positive(c_target, "c_target"))
    return x, spikes.phi(background, positive(c_background, "c_background")), link

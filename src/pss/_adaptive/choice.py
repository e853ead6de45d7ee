"""Choose between the joint span and the blend, and measure what the backgrounds added."""

from pss._adaptive.blend import Blend
from pss._adaptive.spiked import Spiked
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import filled, join
from pss._result.covariance import Covariance
from pss._steps.noise_law import NoiseLaw

_FEWEST_ROWS = 9  # degrees of freedom; with fewer, the spiked model has no bulk to measure its noise by
_STANDARD_ERRORS = 3.0
_OVERDISPERSED = 2.5  # times the variance that a Gaussian row's loss has


@fused
def judge(spiked: Spiked, blend: Blend, units_gain: Array, scored: Array, law: NoiseLaw) -> tuple[Array, Array, Array]:
    """Return whether the joint span wins, the three weights, and the backgrounds' gain beside its bar, (..., 2)."""
    xp, rows = namespace(scored), 1 / namespace(scored).sum(scored * scored, axis=(-2, -1))

    def mean(losses: Array) -> Array:
        return xp.sum(scored * losses, axis=(-2, -1))

    def with_error(differences: Array) -> tuple[Array, Array]:
        middle = mean(differences)
        return middle, xp.sqrt(mean((differences - middle[..., None, None]) ** 2) / xp.maximum(rows - 1, 1.0))

    # The blend's variances were fitted to the very rows that score it: about log p numbers, three times over.
    optimism = 3 * xp.log(law.p) / rows

    def spiked_wins(losses: Array, rival: Array) -> Array:
        # The simpler model has the benefit of the doubt while the rows scatter as it says, and else must prove itself.
        plausible = rows * with_error(losses)[1] ** 2 < _OVERDISPERSED * law.p / 2
        behind, error = with_error(losses - rival)
        allowance = xp.where(plausible, optimism + _STANDARD_ERRORS * error, -_STANDARD_ERRORS * error)
        return (behind <= allowance) & (law.n >= _FEWEST_ROWS)

    joint = spiked_wins(spiked.losses, blend.losses)
    weights = join([0 * blend.own_weight, blend.own_weight, 1 - blend.own_weight], core=1)
    weights = xp.where(
        joint[..., None], join([1 - spiked.pooling, 0 * spiked.pooling, spiked.pooling], core=1), weights
    )

    own = blend.own_losses + units_gain[..., None, None]
    without = xp.where(spiked_wins(spiked.own_losses, own)[..., None, None], spiked.own_losses, own)
    gain, error = with_error(without - xp.where(joint[..., None, None], spiked.losses, blend.losses))
    return joint, weights, xp.stack([gain, _STANDARD_ERRORS * error + optimism], axis=-1)


@fused
def either(joint: Array, spiked: Covariance, blended: Covariance) -> Covariance:
    """Take each member of a batch from the estimate that won there."""
    xp = namespace(joint)
    width = max(spiked.basis.shape[-1], blended.basis.shape[-1])

    def padded(x: Array) -> Array:
        return join([x, filled(0.0, (width - x.shape[-1],), x)], core=1)

    return Covariance(
        xp.where(joint[..., None], spiked.noise, blended.noise),
        xp.where(joint[..., None, None], padded(spiked.basis), padded(blended.basis)),
        xp.where(joint[..., None], padded(spiked.excess), padded(blended.excess)),
        spiked.mean,
    )

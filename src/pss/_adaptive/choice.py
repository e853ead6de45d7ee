"""Choose between the joint span and the blend, and measure what the backgrounds added."""

from typing import NamedTuple

from pss._adaptive.adequacy import scatter_as_gaussian
from pss._adaptive.blend import Blend
from pss._adaptive.spiked import Spiked
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import filled, join
from pss._result.covariance import Covariance
from pss._steps.noise_law import NoiseLaw

_FEWEST_ROWS = 9  # degrees of freedom; with fewer, the spiked model has no bulk to measure its noise by
_STANDARD_ERRORS = 3.0


class Choice(NamedTuple):
    """Which estimate is used."""

    joint: Array  # (...): the joint span is
    weights: Array  # (..., 3): on the joint span, the own estimate and the backgrounds'
    gain: Array  # (..., 2): what the backgrounds added to a held-out row's log-likelihood, and what chance could


@fused
def judge(spiked: Spiked, blend: Blend | None, adequate: Array, scored: Array, law: NoiseLaw) -> Choice:
    """Compare the held-out losses, unless the spiked model is `adequate`. Then no blend need have been made."""
    xp, rows = namespace(scored), 1 / namespace(scored).sum(scored * scored, axis=(-2, -1))
    # The blend's variances were fitted to the very rows that score it: about log p numbers, three times over.
    optimism = 3 * xp.log(law.p) / rows

    def with_margin(differences: Array) -> tuple[Array, Array]:
        mean = xp.sum(scored * differences, axis=(-2, -1))
        variance = xp.sum(scored * (differences - mean[..., None, None]) ** 2, axis=(-2, -1))
        return mean, _STANDARD_ERRORS * xp.sqrt(variance / xp.maximum(rows - 1, 1.0))

    def spiked_wins(losses: Array, rival: Array) -> Array:
        # The simpler model has the benefit of the doubt while the rows scatter as it says, and else must prove itself.
        behind, margin = with_margin(losses - rival)
        allowance = xp.where(scatter_as_gaussian(losses, scored, spiked.variance), optimism + margin, -margin)
        return adequate | ((behind <= allowance) & (law.n >= _FEWEST_ROWS))

    joint, losses, without = adequate, spiked.losses, spiked.own_losses
    weights = join([1 - spiked.pooling, 0 * spiked.pooling, spiked.pooling], core=1)
    if blend is not None:
        joint = spiked_wins(losses, blend.losses)
        blended = join([0 * blend.own_weight, blend.own_weight, 1 - blend.own_weight], core=1)
        weights, losses = (
            xp.where(joint[..., None], weights, blended),
            xp.where(joint[..., None, None], losses, blend.losses),
        )
        without = xp.where(spiked_wins(without, blend.own_losses)[..., None, None], without, blend.own_losses)
    gain, margin = with_margin(without - losses)
    return Choice(joint, weights, xp.stack([gain, margin + optimism], axis=-1))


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

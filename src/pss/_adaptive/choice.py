"""The target's covariance from whichever estimate applies, with what the summary reports of it."""

from typing import NamedTuple

from pss._adaptive import constants
from pss._adaptive.features import Features
from pss._adaptive.spiked import Lent, Whitened, expected_gain, joint_span, own_spikes
from pss._adaptive.time_series import History, blend_with_history, mean_noise
from pss._adaptive.whole_spectrum import WholeSpectrum
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._linalg.masks import join, padded
from pss._result.covariance import Covariance


class Choice(NamedTuple):
    """The estimate ``N^(1/2) (I + factor factor') N^(1/2)``."""

    noise: Array  # N, (..., p)
    factor: Array  # (..., p, k)
    blend: Array  # (..., 3): the weights on the joint span, the own estimate and the backgrounds'
    gain: Array  # (..., 2): what the backgrounds added to a new row's log-likelihood, and what chance could
    own_noise: Array  # (..., p): the diagonal for the anomaly model, which takes no direction from them


@fused
def by_joint_span(whitened: Whitened, lent: Lent, independence: Array, center: bool) -> tuple[Choice, Covariance]:
    """Return the spiked model's estimate, also as a covariance with its orthonormal basis."""
    covariance, pooling = joint_span(whitened, lent, independence, center, pooling=True)
    xp = namespace(pooling)
    gain = expected_gain(covariance, own_spikes(whitened))
    gain = xp.stack([gain, _optimism(whitened.features) + 0 * gain], axis=-1)
    blend = join([1 - pooling, 0 * pooling, pooling], core=1)
    return Choice(covariance.noise, covariance._white_factor(), blend, gain, covariance.noise), covariance


@fused
def by_whole_spectrum(rough: WholeSpectrum, features: Features) -> Choice:
    """Return the estimate for data whose spectrum falls slowly."""
    blend = join([0 * rough.own_weight, rough.own_weight, 1 - rough.own_weight], core=1)
    chance = constants.STANDARD_ERRORS * rough.gain[..., 1] + _optimism(features)
    gain = namespace(blend).stack([rough.gain[..., 0] + 0 * chance, chance], axis=-1)
    return Choice(rough.noise, rough.factor, blend, gain, rough.own_noise)


@fused
def for_each_member(is_spiked: Array, spiked: Choice, rough: Choice) -> Choice:
    """Choose between the two estimates in a batch that has members of both kinds."""
    xp, where = namespace(is_spiked), is_spiked[..., None]
    width = (max(spiked.factor.shape[-1], rough.factor.shape[-1]),)
    return Choice(
        noise=xp.where(where, spiked.noise, rough.noise),
        factor=xp.where(where[..., None], padded(spiked.factor, width), padded(rough.factor, width)),
        blend=xp.where(where, spiked.blend, rough.blend),
        gain=xp.where(where, spiked.gain, rough.gain),
        own_noise=xp.where(where, spiked.own_noise, rough.own_noise),
    )


@fused
def with_history(choice: Choice, histories: list[History], weight: Array) -> Choice:
    """Blend with the backgrounds' own estimates, whose `weight`, (..., 1), is reported as transferred."""
    noise, factor = blend_with_history(choice.noise, choice.factor, histories, weight)
    blend = (1 - weight) * choice.blend + join([0 * weight, 0 * weight, weight], core=1)
    return Choice(noise, factor, blend, choice.gain, (1 - weight) * choice.own_noise + weight * mean_noise(histories))


def _optimism(features: Features) -> Array:
    """Return what an estimate gains on the rows that it was fitted to."""
    return constants.FITTED_NUMBERS * namespace(features.law.p).log(features.law.p) / features.law.n

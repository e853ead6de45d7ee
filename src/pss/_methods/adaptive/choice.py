"""The target's covariance from the spiked or the whole-spectrum estimate, and the figures for its summary."""

from typing import NamedTuple

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import jit_on_jax
from pss._linalg.masks import join, pad
from pss._linalg.stacked_factor import StackedFactor, dense_factor
from pss._methods.adaptive import constants
from pss._methods.adaptive.feature_sample import is_very_wide
from pss._methods.adaptive.features import FeatureStatistics
from pss._methods.adaptive.joint_span import BackgroundSpikes, expected_gain, joint_span, own_spikes
from pss._methods.adaptive.spiked import Whitened
from pss._methods.adaptive.time_series import History, blend_with_history, mean_noise
from pss._methods.adaptive.whole_spectrum import WholeSpectrum
from pss._result.covariance import Covariance
from pss._result.factor_covariance import from_factor
from pss._result.stacked_covariance import from_stacked_factor


class Choice(NamedTuple):
    """The estimate ``N^(1/2) (I + factor factor') N^(1/2)``."""

    noise: Array  # N, (..., p)
    factor: Array | StackedFactor  # (..., p, k)
    blend: Array  # (..., 3): the weights on the joint span, the own estimate and the backgrounds'
    gain: Array  # (..., 2): the backgrounds' gain in a new row's log-likelihood, and its chance level
    own_noise: Array  # (..., p): the diagonal for the anomaly model, which uses no direction of a background


@jit_on_jax
def by_joint_span(
    whitened: Whitened, background_spikes: BackgroundSpikes, independence: Array, center: bool
) -> tuple[Choice, Covariance]:
    """Return the spiked model's estimate, also as a covariance with its orthonormal basis."""
    covariance, pooling = joint_span(whitened, background_spikes, independence, center, pooling=True)
    xp = namespace(pooling)
    gain = expected_gain(covariance, own_spikes(whitened))
    gain = xp.stack([gain, _optimism(whitened.features) + 0 * gain], axis=-1)
    blend = join([1 - pooling, 0 * pooling, pooling], core=1)
    return Choice(covariance.noise, covariance._white_factor(), blend, gain, covariance.noise), covariance


@jit_on_jax
def by_whole_spectrum(general: WholeSpectrum, features: FeatureStatistics) -> Choice:
    """Return the estimate for data whose eigenvalues decay slowly."""
    blend = join([0 * general.own_weight, general.own_weight, 1 - general.own_weight], core=1)
    chance = constants.STANDARD_ERRORS * general.gain[..., 1] + _optimism(features)
    gain = namespace(blend).stack([general.gain[..., 0] + 0 * chance, chance], axis=-1)
    return Choice(general.noise, general.factor, blend, gain, general.own_noise)


@jit_on_jax
def for_each_member(is_spiked: Array, spiked: Choice, general: Choice) -> Choice:
    """Choose between the two estimates in a batch that has members of both kinds."""
    xp, where = namespace(is_spiked), is_spiked[..., None]
    factors = dense_factor(spiked.factor), dense_factor(general.factor)
    width = (max(factor.shape[-1] for factor in factors),)
    return Choice(
        noise=xp.where(where, spiked.noise, general.noise),
        factor=xp.where(where[..., None], *(pad(factor, width) for factor in factors)),
        blend=xp.where(where, spiked.blend, general.blend),
        gain=xp.where(where, spiked.gain, general.gain),
        own_noise=xp.where(where, spiked.own_noise, general.own_noise),
    )


@jit_on_jax
def with_history(choice: Choice, histories: list[History], weight: Array) -> Choice:
    """Blend with the backgrounds' own estimates, whose `weight`, (..., 1), is reported as transferred."""
    noise, factor = blend_with_history(choice.noise, dense_factor(choice.factor), histories, weight)
    blend = (1 - weight) * choice.blend + join([0 * weight, 0 * weight, weight], core=1)
    return Choice(noise, factor, blend, choice.gain, (1 - weight) * choice.own_noise + weight * mean_noise(histories))


@jit_on_jax
def covariance_of(choice: Choice, mean: Array) -> Covariance:
    """Leave the factor in its parts if a batch can then share one background, or if forming it would take long."""
    factor = choice.factor
    worth_keeping = choice.noise.ndim > 1 or is_very_wide(choice.noise.shape[-1])
    if isinstance(factor, StackedFactor) and factor.background.unscaled.rows.ndim == 2 and worth_keeping:
        return from_stacked_factor(choice.noise, factor, mean)
    return from_factor(choice.noise, dense_factor(factor), mean)


def _optimism(features: FeatureStatistics) -> Array:
    """Return what an estimate gains on the rows that it was fitted to."""
    return (
        constants.FITTED_NUMBERS
        * namespace(features.noise_model.p).log(features.noise_model.p)
        / features.noise_model.n
    )

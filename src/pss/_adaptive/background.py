"""All that the adaptive method takes from a background before it sees a target."""

from typing import NamedTuple

from pss._adaptive.joint_span import excess_over, leaked_floor
from pss._adaptive.noise_levels import Features, features_of, noise_levels
from pss._adaptive.noise_refit import refit
from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._input.scatter import Source, condensed
from pss._linalg.masks import filled
from pss._result.covariance import Covariance
from pss._steps.known import Known
from pss._steps.options import Options
from pss._steps.spectrum import Spectrum, reduce, with_wild_row
from pss._steps.spikes import spikes_of


class Background(NamedTuple):
    """A background. Its spectrum is that of `source` in units of `levels`."""

    source: Source  # centred
    features: Features
    levels: Array  # (..., p), with a mean of 1
    spectrum: Spectrum
    alone: Covariance  # its spiked estimate, which owes nothing to a target


def reduce_background(source: Source, known: Known, options: Options) -> Background:
    """Estimate the noise levels, and decompose in their units. A given noise level means white noise."""
    source, features = measured(condensed(source, with_sample=False), known, options, with_factor=True)
    # No kurtosis: a background may be known by its covariance alone, and must give the same answer either way.
    levels = (
        noise_levels(features, None, [])[0]
        if known.noise is None
        else namespace(source.like).ones_like(features.variances)
    )
    spectrum = reduce(source.in_units(levels), known, options, refit, features.law)
    spectrum = with_wild_row(spectrum, features.lengths, options.center)
    return Background(source, features, levels, spectrum, _alone(spectrum, features, levels))


@fused
def _alone(spectrum: Spectrum, features: Features, levels: Array) -> Covariance:
    levels, p = levels * spectrum.noise[..., None], spectrum.p[..., None]
    strengths = spikes_of(spectrum).shrunk_excess
    floor = leaked_floor(strengths, features.mean(features.variances / levels) * p, p)
    excess = excess_over(floor, strengths)
    return Covariance(levels * floor, spectrum.vectors, excess, spectrum.mean)


def measured(source: Source, known: Known, options: Options, with_factor: bool = False) -> tuple[Source, Features]:
    """Return a data set about its mean, and what is known of its features."""
    source = _centred(source, options.center)
    rank = None if known.rank is None else known.beside(filled(0.0, source.batch, source.like))[0]
    return source, features_of(source, rank, options, with_factor)


@fused
def _centred(source: Source, center: bool) -> Source:
    return source.centred(center)

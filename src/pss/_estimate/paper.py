"""The paper's estimator, from two spectra on."""

from pss._backend.arrays import Array, namespace
from pss._backend.tracing import fused
from pss._estimate.alignment import Alignment, Spikes, align, spikes_of
from pss._estimate.assembly import frame_gram, lift, split
from pss._estimate.options import Options
from pss._estimate.outcome import Outcome, Plan
from pss._estimate.pooling import pool
from pss._estimate.shared_rank import SharedRank, algorithm_one
from pss._estimate.spectrum import Spectrum
from pss._linalg.masks import as_type, count, join
from pss._result.covariance import Covariance
from pss._result.status import Caution, flag
from pss._theory.pooling import chance_cosine

_LARGE_COSINE = 0.7
_NEAR_CHANCE = 1.25


def estimate_paper(target: Spectrum, background: Spectrum, options: Options) -> Outcome:
    """Return the plug-in estimates of both covariances."""
    spectra, frame = [target, background], [target.vectors, background.vectors]
    plan = plan_paper(target, background, options)
    covariances = [
        Covariance(spectrum.noise[..., None], lift(frame, part.both), part.strengths, spectrum.mean)
        for spectrum, part in zip(spectra, plan.splits, strict=True)
    ]
    return Outcome(spectra, frame, plan, covariances)


@fused
def plan_paper(target: Spectrum, background: Spectrum, options: Options) -> Plan:
    """Align, find the shared rank, pool, and split both data sets."""
    x, y, width = spikes_of(target), spikes_of(background), target.vectors.shape[-1]
    gram = frame_gram([target.vectors, background.vectors])
    alignment = align(gram[..., :width, width:], x, y)
    decision = algorithm_one(alignment, x, y, options)
    pooled = pool(alignment, decision, x, y, options)
    shared = join([pooled.on_target, pooled.on_background], axis=-2)
    splits = [
        split(
            shared,
            decision.rank,
            gram,
            offset,
            (s.sample if options.spikes == "sample" else s.debiased) - 1,
            rank,
        )
        for s, offset, rank in [(x, 0, target.rank), (y, width, background.rank)]
    ]
    cautions = _cutoff_cautions(alignment, decision, x, y, target.p)
    if options.shared_rank is not None:
        cautions = 0 * cautions
    return Plan([pooled], decision.rank, pooled.target_shared, splits, [x.debiased, y.debiased], cautions)


def _cutoff_cautions(alignment: Alignment, decision: SharedRank, x: Spikes, y: Spikes, p: Array) -> Array:
    """Recognise the two ways in which the cutoff degenerates on data that are not spikes over a flat floor."""
    xp = namespace(p)
    chance = _NEAR_CHANCE * chance_cosine(as_type(count(x.detected), p), as_type(count(y.detected), p), p)
    too_high = (decision.rank == 0) & (alignment.cosines[..., 0] > xp.maximum(chance, _LARGE_COSINE))
    near_chance = (decision.rank > 0) & (decision.cutoff < chance)
    return (
        flag(too_high, Caution.CUTOFF_TOO_HIGH)
        | flag(near_chance, Caution.CUTOFF_NEAR_CHANCE)
        | flag(~decision.converged, Caution.CYCLED)
    )

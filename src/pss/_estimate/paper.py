"""The paper's estimator, from two spectra on."""

from pss._backend.tracing import fused
from pss._estimate.alignment import align, spikes_of
from pss._estimate.assembly import frame_gram, lift, split
from pss._estimate.options import Options
from pss._estimate.outcome import Outcome, Plan
from pss._estimate.pooling import pool
from pss._estimate.shared_rank import algorithm_one, degeneracies
from pss._estimate.spectrum import Spectrum
from pss._linalg.masks import join
from pss._result.covariance import Covariance
from pss._result.status import Caution, flag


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
    too_high, near_chance = degeneracies(alignment, decision, x, y, target.p, options)
    cautions = flag(too_high, Caution.CUTOFF_TOO_HIGH) | flag(near_chance, Caution.CUTOFF_NEAR_CHANCE)
    cautions = cautions | flag(~decision.converged, Caution.CYCLED)
    return Plan([pooled], decision.rank, pooled.target_shared, splits, [x.debiased, y.debiased], cautions)

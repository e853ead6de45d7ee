"""The paper's plug-in estimate, from two spectra on."""

from pss._backend.tracing import fused
from pss._linalg.masks import join
from pss._paper.algorithm_one import algorithm_one, rests_on_chance
from pss._result.covariance import Covariance
from pss._result.status import Caution, flag
from pss._steps.alignment import align, lie_close
from pss._steps.assembly import joint_gram, lift, split
from pss._steps.options import Options
from pss._steps.outcome import Outcome, Plan
from pss._steps.pooling import pool
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import spikes_of


@fused
def plug_in(target: Spectrum, background: Spectrum, options: Options) -> Outcome:
    """Return the estimates of both covariances."""
    spectra, eigenvectors = [target, background], [target.vectors, background.vectors]
    plan = plan_plug_in(target, background, options)
    covariances = [
        Covariance(spectrum.noise[..., None], lift(eigenvectors, part.both), part.strengths, spectrum.mean)
        for spectrum, part in zip(spectra, plan.splits, strict=True)
    ]
    return Outcome(spectra, eigenvectors, plan, covariances)


@fused
def plan_plug_in(target: Spectrum, background: Spectrum, options: Options) -> Plan:
    """Align, find the shared rank, pool, and split both data sets."""
    x, y, width = spikes_of(target), spikes_of(background), target.vectors.shape[-1]
    gram = joint_gram([target.vectors, background.vectors])
    alignment = align(gram[..., :width, width:], x, y)
    decision = algorithm_one(alignment, x, y, options)
    pooled = pool(alignment, decision, x, y, options)
    shared = join([pooled.on_target, pooled.on_background], axis=-2)
    splits = [
        split(shared, decision.rank, gram, offset, (s.sample if options.spikes == "sample" else s.debiased) - 1, rank)
        for s, offset, rank in [(x, 0, target.rank), (y, width, background.rank)]
    ]
    cautions = flag(~decision.converged, Caution.CYCLED)
    if options.shared_rank is None:
        cautions = cautions | flag((decision.rank == 0) & lie_close(alignment, x, y, target.p), Caution.CUTOFF_TOO_HIGH)
        cautions = cautions | flag(
            rests_on_chance(alignment, decision.rank, x, y, target.p), Caution.CUTOFF_NEAR_CHANCE
        )
    return Plan([pooled], decision.rank, pooled.target_shared, splits, [x.debiased, y.debiased], cautions)

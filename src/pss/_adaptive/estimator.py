"""The adaptive method from whitened data sets to an estimate."""

from pss._adaptive.covariances import background_covariance, scene_of, target_covariance, trust_in_backgrounds
from pss._adaptive.feature_noise import Whitened
from pss._adaptive.promotion import promote
from pss._adaptive.shared_rows import shared_rows
from pss._backend.arrays import Array, namespace
from pss._backend.kernels import falling_eigh
from pss._backend.lapack import linalg
from pss._backend.tracing import fused
from pss._estimate.alignment import align, deflated_spikes
from pss._estimate.assembly import frame_gram, split
from pss._estimate.options import Options
from pss._estimate.outcome import Outcome, Plan
from pss._estimate.pooling import pool
from pss._estimate.shared_rank import calibrated_rank, degeneracies
from pss._estimate.spectrum import Spectrum
from pss._input.sources import Rows
from pss._linalg.masks import as_type, count, first, join, keep_columns, order_of
from pss._linalg.small import identity, inverse_root, matrix_power
from pss._result.status import Caution, flag


def estimate_adaptive(target: Whitened, backgrounds: list[Whitened], rank_given: bool, options: Options) -> Outcome:
    """Estimate the covariances, and say what the data sets share."""
    assert isinstance(target.source, Rows)
    sets = [target, *backgrounds]
    xp = namespace(target.levels)
    repeated = shared_rows(target.source, [other.source for other in backgrounds], options.seed)
    trust = trust_in_backgrounds(repeated, target.levels)
    scene = scene_of(target, backgrounds, trust)
    covariance, weights = target_covariance(target, scene, repeated, options)
    # Backgrounds may overlap each other, so only the target lends spikes to them.
    covariances = [
        covariance,
        *(background_covariance(y, [target], trust, options.center) for y in backgrounds),
    ]

    spectra = [data.spectrum for data in sets]
    if not rank_given:
        spectra[0] = promote(spectra[0], scene.rows, scene.frame, scene.others, options.max_rank)
    frame, plan = _plan(spectra, [data.levels for data in sets], options)
    spectra[0] = spectra[0]._replace(eigenvalues=target.spectrum.eigenvalues)
    cautions = plan.cautions | flag(xp.any(repeated, axis=-1), Caution.SHARED_ROWS)
    for data in sets:
        half = xp.floor(xp.minimum(data.spectrum.p, float(data.spectrum.n)) / 2)
        cautions = cautions | flag(as_type(data.spectrum.rank, half) >= half, Caution.NO_FLOOR)
    return Outcome(spectra, frame, plan._replace(cautions=cautions), covariances, weights, target.levels)


@fused
def _plan(spectra: list[Spectrum], levels: list[Array], options: Options) -> tuple[list[Array], Plan]:
    """Align each background with the target where the target's noise is white; split in the data's units."""
    xp = namespace(levels[0])
    roots = [xp.sqrt(xp.where(xp.isfinite(level), level, 1.0))[..., None] for level in levels]
    frame = [spectrum.vectors * root for spectrum, root in zip(spectra, roots, strict=True)]
    gram = frame_gram(frame)
    spikes = [deflated_spikes(spectrum) for spectrum in spectra]
    offsets = [sum(vectors.shape[-1] for vectors in frame[:i]) for i in range(len(frame) + 1)]
    slots = [identity(offsets[-1], gram)[:, offsets[i] : offsets[i + 1]] for i in range(len(frame))]

    pooled, directions, seen, close = [], [], [], False
    for i in range(1, len(frame)):
        moved = keep_columns(frame[i] / roots[0], spikes[i].detected)
        # The symmetric root keeps each orthonormalised column closest to its own spike.
        straighten = matrix_power(moved.mT @ moved, -0.5)
        alignment = align(spectra[0].vectors.mT @ moved @ straighten, spikes[0], spikes[i])
        decision = calibrated_rank(alignment, spikes[0], spikes[i], spectra[0].p, options)
        close = close | degeneracies(alignment, decision, spikes[0], spikes[i], spectra[0].p, options)[0]
        pooled.append(pool(alignment, decision, spikes[0], spikes[i], options))
        directions.append(slots[0] @ pooled[-1].on_target + slots[i] @ straighten @ pooled[-1].on_background)
        seen.append(keep_columns(alignment.left, first(decision.rank, alignment.left.shape[-1])))

    shared_rank, target_shared = pooled[0].decision.rank, pooled[0].target_shared
    if len(pooled) > 1:
        # A direction of the target that two backgrounds share counts once.
        votes = join(seen) @ join(seen).mT
        shared_rank = count(linalg("eigvalsh", votes) > 0.5)
        target_shared = order_of(xp.linalg.diagonal(votes)) < shared_rank[..., None]

    subspaces = [
        (join(directions), shared_rank),
        *((v, p.decision.rank) for v, p in zip(directions, pooled, strict=True)),
    ]
    splits = []
    for (vectors, rank), own, offset, spectrum in zip(subspaces, spikes, offsets, spectra, strict=False):
        values, mixing = falling_eigh(vectors.mT @ gram @ vectors)
        basis = vectors @ (mixing * inverse_root(values, first(rank, values.shape[-1]))[..., None, :])
        basis = basis[..., : min(basis.shape[-1], own.live.shape[-1])]
        splits.append(split(basis, rank, gram, offset, own.debiased - 1, spectrum.rank))
    cautions = flag(close & (shared_rank == 0), Caution.NEARLY_SHARED)
    return frame, Plan(pooled, shared_rank, target_shared, splits, [s.debiased for s in spikes], cautions)

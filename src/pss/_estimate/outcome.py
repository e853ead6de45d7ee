"""What either method hands over, and how it becomes a `Fit`."""

from typing import Any, NamedTuple

from pss._backend.arrays import Array, has_values, namespace, unboxed
from pss._backend.tracing import fused, register_pytrees
from pss._estimate.assembly import Split, lift_basis
from pss._estimate.options import Options
from pss._estimate.pooling import Pooled
from pss._estimate.spectrum import Spectrum
from pss._input.labels import Labels
from pss._result.covariance import Covariance
from pss._result.fit import Fit
from pss._result.status import BACKGROUND_SHIFT, FAILED, Status, flag


class Plan(NamedTuple):
    """Every decision of a fit, in matrices whose side does not depend on p."""

    pooled: list[Pooled]  # one for each background
    shared_rank: Array
    target_shared: Array
    splits: list[Split]  # the target's, then each background's
    spikes: list[Array]  # likewise: debiased, at unit noise
    cautions: Array


class Outcome(NamedTuple):
    """A finished estimate. Lists run over the target, then each background."""

    spectra: list[Spectrum]
    frame: list[Array]
    plan: Plan
    covariances: list[Covariance]
    blend: Array = None
    target_levels: Array = 1.0  # the target's spectrum is that of its data over the root of these


def build_fit(outcome: Outcome, options: Options, labels: Labels | None = None, several: bool = False) -> Fit:
    """Lift the bases and arrange the members. With `several`, the backgrounds' members are tuples."""
    register_pytrees()
    spectra, frame, plan = outcome.spectra, outcome.frame, outcome.plan
    xp, batch = namespace(plan.shared_rank), tuple(plan.shared_rank.shape)
    status, cautions, spikes, poison = _report(
        [s._replace(vectors=s.vectors[..., :0, :]) for s in spectra], plan, options
    )
    single = not batch and has_values(status) and not options.fixed_width

    def columns(x: Array, count: Array) -> Array:
        return x[..., : int(count)] if single else x

    def over_batch(x: Array, core: int = 0) -> Array:
        shape = (*batch, *x.shape[x.ndim - core :])
        return unboxed(x if tuple(x.shape) == shape else xp.broadcast_to(x, shape))

    def vector(x: Array, count: Array) -> Array:
        return over_batch(columns(x, count), 1)

    def finish(covariance: Covariance) -> Covariance:
        basis, excess = covariance.basis, covariance.excess
        if single and not bool(xp.all(excess != 0)):
            used = xp.nonzero(excess)[0]
            basis, excess = xp.take(basis, used, axis=-1), xp.take(excess, used)
        noise = covariance.noise if single else covariance.noise + poison[..., None]
        parts = (
            over_batch(noise, 1),
            over_batch(basis, 2),
            over_batch(excess, 1),
            over_batch(covariance.mean, 1),
        )
        return Covariance(*parts, labels)

    def side(i: int, shared_rank: Array, mask: Array) -> dict[str, Any]:
        spectrum = spectra[i]
        return {
            "rank": over_batch(spectrum.rank),
            "noise": over_batch(spectrum.noise + poison),
            "spikes": vector(spikes[i], spectrum.rank),
            "shared": vector(mask, spectrum.rank),
            "eigenvalues": over_batch(spectrum.eigenvalues, 1),
            "threshold": over_batch(spectrum.threshold + poison),
            "distinct_basis": lift_basis(frame, columns(plan.splits[i].distinct, spectrum.rank - shared_rank)),
            "covariance": finish(outcome.covariances[i]),
        }

    def background(i: int, pooled: Pooled) -> dict[str, Any]:
        members = side(i, pooled.decision.rank, pooled.background_shared)
        return {f"background_{name}": value for name, value in members.items()} | {
            "cosines": vector(pooled.cosines, xp.minimum(spectra[0].rank, spectra[i].rank)),
            "cutoff": over_batch(pooled.decision.cutoff),
            "alpha": over_batch(pooled.alpha),
            "n_background": spectra[i].n + options.center,
        }

    target = side(0, plan.shared_rank, plan.target_shared)
    each = [background(i, pooled) for i, pooled in enumerate(plan.pooled, start=1)]
    return Fit(
        covariance=target.pop("covariance"),
        distinct_basis=target.pop("distinct_basis"),
        **{f"target_{name}": value for name, value in target.items()},
        **({name: tuple(members[name] for members in each) for name in each[0]} if several else each[0]),
        shared_rank=over_batch(plan.shared_rank),
        shared_ranks=tuple(over_batch(pooled.decision.rank) for pooled in plan.pooled),
        shared_basis=lift_basis(frame, columns(plan.splits[0].shared, plan.shared_rank)),
        iterations=over_batch(plan.pooled[0].decision.iterations),
        converged=over_batch(plan.pooled[0].decision.converged),
        status=over_batch(status),
        blend=None if outcome.blend is None else over_batch(outcome.blend, 1),
        _cautions=over_batch(cautions),
        method=options.method,
        center=options.center,
        n_target=spectra[0].n + options.center,
    )


@fused
def _report(spectra: list[Spectrum], plan: Plan, options: Options) -> tuple[Array, Array, list[Array], Array]:
    """Return the status, the cautions, the spikes in the data's units, and NaN for each failed member."""
    xp = namespace(plan.shared_rank)
    status, cautions, debiased = 0 * plan.shared_rank, plan.cautions, []
    for i, spectrum in enumerate(spectra):
        shift = 2**BACKGROUND_SHIFT if i else 1
        status, cautions = status | spectrum.status * shift, cautions | spectrum.cautions * shift
        debiased.append(plan.spikes[i] * spectrum.noise[..., None])
    failed = (status & FAILED) != 0
    if options.shared_rank is not None:
        status = status | flag(~failed & (plan.shared_rank < options.shared_rank), Status.SHARED_RANK_LOWERED)
    return status, cautions, debiased, xp.where(failed, xp.nan, xp.zeros_like(spectra[0].noise))

"""What either method hands over, and how it becomes a `Fit`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pss._backend.arrays import Array, namespace, unboxed
from pss._backend.tracing import fused
from pss._linalg.masks import as_type, count, filled, join
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance
from pss._result.factor_covariance import FactorCovariance
from pss._result.fit import Fit
from pss._result.status import BACKGROUND_SHIFT, FAILED, Caution, Status, flag
from pss._steps.assembly import Split, lift_basis
from pss._steps.options import Options
from pss._steps.sharing import Pooled
from pss._steps.spectrum import Spectrum


class Plan(NamedTuple):
    """Every decision of a fit, in matrices whose side does not depend on p."""

    pooled: list[Pooled]  # one for each background
    shared_rank: Array
    target_shared: Array
    splits: list[Split]  # the target's, then each background's
    spikes: list[Array]  # likewise: debiased, in the data's units
    cautions: Array


class Outcome(NamedTuple):
    """A finished estimate. Lists run over the target, then each background or the stand-in for none."""

    spectra: list[Spectrum]
    eigenvectors: list[Array]  # in the data's units; the plan's vectors are coefficients on them
    plan: Plan
    covariances: list[Covariance]
    blend: Array | None = None
    anomaly: AnomalyModel | None = None
    gain: Array | None = None  # (..., 2): what the backgrounds added to a row's log-likelihood, and what chance could
    target_levels: Array | None = None  # the target's spectrum is that of its data over the root of these
    places: Array | None = None  # (..., 6): the rows and columns that its own cautions name


@fused
def build_fit(
    outcome: Outcome, options: Options, sizes: tuple[int, ...], several: bool = False, scales: Sequence[Array] = ()
) -> Fit:
    """Lift the bases and arrange the members, still padded. `sizes` has the rows of each data set that was given.

    With `several`, the backgrounds' members are tuples. `scales` has the roots of each data set's weights, if any.
    """
    spectra, plan = outcome.spectra, outcome.plan
    xp, batch = namespace(plan.shared_rank), tuple(plan.shared_rank.shape)
    status, cautions = spectra[0].status, plan.cautions | spectra[0].cautions
    for spectrum in spectra[1 : len(sizes)]:
        status = status | (spectrum.status << BACKGROUND_SHIFT)
        cautions = cautions | (spectrum.cautions << BACKGROUND_SHIFT)
    # Every value of a wild row is wild, and need not be named too.
    wild_rows = cautions & int(Caution.TARGET_WILD_ROW | Caution.BACKGROUND_WILD_ROW)
    cautions = cautions & ~(wild_rows * (Caution.TARGET_WILD_VALUE // Caution.TARGET_WILD_ROW))
    sound = (status & FAILED) == 0
    if options.shared_rank is not None:
        status = status | flag(sound & (plan.shared_rank < options.shared_rank), Status.SHARED_RANK_LOWERED)
    nan_if_failed = xp.where(sound, filled(0.0, (), spectra[0].noise), xp.nan)

    def over_batch(x: Array, core: int = 0) -> Array:
        if x is None:
            return None
        shape = (*batch, *x.shape[x.ndim - core :])
        return unboxed(x if tuple(x.shape) == shape else xp.broadcast_to(x, shape))

    def lifted(coefficients: Array) -> Array:
        return over_batch(as_type(lift_basis(outcome.eigenvectors, coefficients), nan_if_failed), 2)

    def finished(covariance: Covariance) -> Covariance:
        noise = over_batch(covariance.noise + nan_if_failed[..., None], 1)
        mean = over_batch(covariance.mean, 1)
        if isinstance(covariance, FactorCovariance):
            factor, root = over_batch(covariance._factor, 2), over_batch(covariance._core_root, 2)
            return replace(covariance, noise=noise, mean=mean, _factor=factor, _core_root=root)
        return Covariance(noise, over_batch(covariance.basis, 2), over_batch(covariance.excess, 1), mean)

    def side(i: int, shared: Array) -> dict[str, Any]:
        spectrum, given = spectra[i], i < len(sizes)
        return {
            "rank": over_batch(spectrum.rank),
            "noise": over_batch(spectrum.noise + nan_if_failed) if given else None,
            "spikes": over_batch(plan.spikes[i], 1),
            "shared": over_batch(shared, 1),
            "eigenvalues": over_batch(spectrum.eigenvalues, 1) if given else None,
            "threshold": over_batch(spectrum.threshold + nan_if_failed) if given else None,
            "distinct_basis": lifted(plan.splits[i].distinct),
            "covariance": finished(outcome.covariances[i]) if given else None,
        }

    def background(i: int, pooled: Pooled) -> dict[str, Any]:
        return {f"background_{name}": value for name, value in side(i, pooled.background_shared).items()} | {
            "cosines": over_batch(pooled.cosines, 1),
            "cutoff": over_batch(pooled.decision.cutoff),
            "alpha": over_batch(pooled.alpha),
            "n_background": sizes[i] if i < len(sizes) else 0,
        }

    def side_by_side(counts: list[Array]) -> Array:
        return join([xp.broadcast_to(x[..., None], (*batch, 1)) for x in counts], core=1)

    rows = None
    if any(scale is not None for scale in scales):
        given = zip(sizes, scales, strict=True)
        rows = side_by_side(
            [filled(n, (), status) if scale is None else count(scale[..., 0] > 0) for n, scale in given]
        )
    longest = [status * 0 if s.longest_row is None else s.longest_row for s in spectra]
    for spectrum, row in zip(spectra[2:], longest[2:], strict=True):
        longest[1] = xp.where((spectrum.cautions & int(Caution.TARGET_WILD_ROW)) != 0, row, longest[1])
    target, anomaly = side(0, plan.target_shared), outcome.anomaly
    each = [background(i, pooled) for i, pooled in enumerate(plan.pooled, start=1)]
    if anomaly is not None:
        anomaly = AnomalyModel(
            covariances=tuple(map(finished, anomaly.covariances)),
            scores=over_batch(anomaly.scores, 1),
            weights=over_batch(anomaly.weights, 1),
            own_scores=None
            if anomaly.own_scores is None
            else over_batch(anomaly.own_scores + nan_if_failed[..., None], 1),
            fingerprints=over_batch(anomaly.fingerprints, 2),
        )
    return Fit(
        covariance=target.pop("covariance"),
        distinct_basis=target.pop("distinct_basis"),
        **{f"target_{name}": value for name, value in target.items()},
        **({name: tuple(members[name] for members in each) for name in each[0]} if several else each[0]),
        shared_rank=over_batch(plan.shared_rank),
        shared_ranks=tuple(over_batch(pooled.decision.rank) for pooled in plan.pooled),
        shared_basis=lifted(plan.splits[0].shared),
        iterations=over_batch(plan.pooled[0].decision.iterations),
        converged=over_batch(plan.pooled[0].decision.converged),
        status=over_batch(status),
        blend=over_batch(outcome.blend, 1),
        method=options.method,
        center=options.center,
        n_target=sizes[0],
        _cautions=over_batch(cautions),
        _anomaly=anomaly,
        _wild_rows=side_by_side(longest[:2]),
        _places=over_batch(outcome.places, 1),
        _sizes=rows,
        _gain=over_batch(outcome.gain, 1),
    )

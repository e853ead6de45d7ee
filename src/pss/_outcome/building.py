"""Make results of what a method hands over: every array gets the batch's axes, and the type of the answer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pss._backend.arrays import Array, empty_like, epsilon, index_type, namespace, smallest, unboxed
from pss._backend.tracing import fused
from pss._linalg.masks import as_type, count, filled, join
from pss._outcome.outcome import Description, Estimate
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance
from pss._result.factor_covariance import FactorCovariance, with_core_root
from pss._result.fit import Fit
from pss._result.status import BACKGROUND_SHIFT, FAILED, Caution, Findings, LongestRows, Status, flag
from pss._settings.options import Options
from pss._steps.assembly import lift_basis
from pss._steps.sharing import Pooled
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import spikes_of

_LARGEST_IN_FLOAT32 = 1e36  # of a variance; it leaves room for the sums that a result's methods take
_MOST_ROUNDING = 0.02  # the variance that the rounding of a row may add, over the noise


class Form(NamedTuple):
    """The form that the arrays of a result take."""

    batch: tuple[int, ...]
    floats: Array  # an empty array of their floating type
    integers: Array  # and one of their integer type
    sizes: tuple[int, ...]  # the rows of each data set that was given

    @classmethod
    def like(cls, x: Array, batch: tuple[int, ...], sizes: tuple[int, ...]) -> "Form":
        """Return the form of results beside `x`, in its floating type."""
        return cls(batch, empty_like(x, x.dtype), empty_like(x, index_type(x)), sizes)

    def of(self, x: Array, core: int = 0) -> Array:
        """Return an array, whose last `core` axes are not the batch's, in this form."""
        xp = namespace(x)
        if x.dtype != xp.bool:
            x = as_type(x, self.floats if x.dtype in (xp.float32, xp.float64) else self.integers)
        shape = (*self.batch, *x.shape[x.ndim - core :])
        return unboxed(x if tuple(x.shape) == shape else xp.broadcast_to(x, shape))

    def of_any(self, x: Array | None, core: int = 0) -> Array | None:
        """The same for an array that a result may lack."""
        return None if x is None else self.of(x, core)

    def side_by_side(self, numbers: Sequence[Array]) -> Array:
        """Return numbers that each have the batch's axes as one array, (..., k)."""
        return self.of(join([x[..., None] for x in numbers], core=1), 1)


def status_in(spectrum: Spectrum, floats: Array) -> Array:
    """Return a data set's status. It has also failed if its variances lie outside the range of the answer's type."""
    if floats.dtype == spectrum.noise.dtype:
        return spectrum.status
    largest = namespace(floats).maximum(spectrum.eigenvalues[..., 0], spectrum.noise * spectrum.p)
    overflows = flag(largest > _LARGEST_IN_FLOAT32, Status.TARGET_NOT_FINITE)
    return spectrum.status | overflows | flag(spectrum.noise < _least_variance(floats), Status.TARGET_NO_NOISE)


def _least_variance(floats: Array) -> float:
    return smallest(floats) / epsilon(floats)


@fused
def build_findings(estimate: Estimate, form: Form) -> tuple[Findings, Array]:
    """Gather the status and the cautions. Also return each data set's own status, (..., data sets)."""
    xp, (target, *backgrounds) = namespace(form.floats), estimate.spectra[: len(form.sizes)]
    statuses = [status_in(spectrum, form.floats) for spectrum in (target, *backgrounds)]
    status = statuses[0]
    cautions = estimate.cautions | target.cautions | _rounding_caution(estimate.covariance, form.floats)
    background_row = xp.zeros_like(target.rank)
    for spectrum, own_status in zip(backgrounds, statuses[1:], strict=True):
        status = status | (own_status << BACKGROUND_SHIFT)
        cautions = cautions | (spectrum.cautions << BACKGROUND_SHIFT)
        if spectrum.longest_row is not None:
            is_wild = (spectrum.cautions & int(Caution.TARGET_WILD_ROW)) != 0
            background_row = xp.where(is_wild, spectrum.longest_row, background_row)
    # Every value of a wild row is wild, and need not be named too.
    wild_rows = cautions & int(Caution.TARGET_WILD_ROW | Caution.BACKGROUND_WILD_ROW)
    cautions = cautions & ~(wild_rows * (Caution.TARGET_WILD_VALUE // Caution.TARGET_WILD_ROW))
    target_row = xp.zeros_like(target.rank) if target.longest_row is None else target.longest_row
    findings = Findings(
        status=form.of(status),
        cautions=form.of(cautions),
        longest_rows=form.side_by_side(LongestRows(target_row, background_row)),
        culprits=form.of_any(estimate.culprits, 1),
    )
    return findings, form.side_by_side(statuses)


def _rounding_caution(covariance: Covariance, floats: Array) -> Array | int:
    """Flag a covariance, found in float64, whose noise is so small that rounding a row to float32 shows."""
    if floats.dtype == covariance.noise.dtype:
        return 0
    squares = (covariance.diagonal() + covariance.mean**2) / covariance.noise
    rounding = epsilon(floats) ** 2 * namespace(floats).mean(squares, axis=-1)
    return flag(rounding > _MOST_ROUNDING, Caution.TARGET_COARSE_FLOATS)


@fused
def build_covariance(covariance: Covariance, status: Array, form: Form) -> Covariance:
    """Return a covariance as its user gets it, still padded. That of a member that has failed is NaN."""
    xp, noise = namespace(form.floats), covariance.noise
    if noise.dtype != form.floats.dtype:
        noise = xp.maximum(noise, _least_variance(form.floats))
    noise = form.of(xp.where(((status & FAILED) == 0)[..., None], noise, xp.nan), 1)
    mean = form.of(covariance.mean, 1)
    if isinstance(covariance, FactorCovariance):
        return with_core_root(noise, mean, form.of(covariance._factor, 2), form.of(covariance._core_root, 2))
    return Covariance(noise, form.of(covariance.basis, 2), form.of(covariance.excess, 1), mean)


@fused
def build_fit(
    estimate: Estimate,
    description: Description,
    findings: Findings,
    options: Options,
    form: Form,
    several: bool = False,
    scales: Sequence[Array | None] = (),
) -> Fit:
    """Lift the bases and arrange the members, still padded.

    With `several`, the backgrounds' members are tuples. `scales` has the roots of each data set's weights, if any.
    """
    xp, plan, sizes = namespace(form.floats), description.plan, form.sizes
    spectra = [description.target_spectrum, *estimate.spectra[1:]]
    covariances = [estimate.covariance, *description.background_covariances]
    status, sound = findings.status, (findings.status & FAILED) == 0
    if options.shared_rank is not None:
        status = status | flag(sound & (plan.shared_rank < options.shared_rank), Status.SHARED_RANK_LOWERED)

    def nan_if_failed(x: Array) -> Array:
        return form.of(xp.where(sound, x, xp.nan))

    def side(i: int, shared: Array) -> dict[str, Any]:
        spectrum, given = spectra[i], i < len(sizes)
        return {
            "rank": form.of(spectrum.rank),
            "noise": nan_if_failed(spectrum.noise) if given else None,
            "spikes": form.of(plan.spikes[i], 1),
            "shared": form.of(shared, 1),
            "eigenvalues": form.of(spectrum.eigenvalues, 1) if given else None,
            "threshold": nan_if_failed(spectrum.threshold) if given else None,
            "distinct_basis": form.of(lift_basis(plan.frames[i], plan.splits[i].distinct), 2),
            "covariance": build_covariance(covariances[i], status, form) if given else None,
        }

    def background(i: int, pooled: Pooled) -> dict[str, Any]:
        return {f"background_{name}": value for name, value in side(i, pooled.background_shared).items()} | {
            "cosines": form.of(pooled.cosines, 1),
            "cutoff": form.of(pooled.decision.cutoff),
            "alpha": form.of(pooled.alpha),
            "n_background": sizes[i] if i < len(sizes) else 0,
        }

    target = side(0, plan.target_shared)
    each = [background(i, pooled) for i, pooled in enumerate(plan.pooled, start=1)]
    return Fit(
        covariance=target.pop("covariance"),
        distinct_basis=target.pop("distinct_basis"),
        **{f"target_{name}": value for name, value in target.items()},
        **({name: tuple(members[name] for members in each) for name in each[0]} if several else each[0]),
        shared_rank=form.of(plan.shared_rank),
        shared_ranks=tuple(form.of(pooled.decision.rank) for pooled in plan.pooled),
        shared_basis=form.of(lift_basis(plan.frames[0], plan.splits[0].shared), 2),
        iterations=form.of(plan.pooled[0].decision.iterations),
        converged=form.of(plan.pooled[0].decision.converged),
        status=form.of(status),
        blend=form.of_any(description.blend, 1),
        method=options.method,
        center=options.center,
        n_target=sizes[0],
        _cautions=form.of(findings.cautions | plan.cautions),
        _anomaly=description.anomaly and _built_anomaly_model(description.anomaly, status, form),
        _wild_rows=findings.longest_rows,
        _places=findings.culprits,
        _sizes=_present_rows(scales, form),
        _gain=form.of_any(description.gain, 1),
    )


@fused
def build_target_only(spectrum: Spectrum, levels: Array | None, form: Form) -> tuple[Covariance, ...]:
    """Return the target's own spiked estimate, plain and with Frobenius-optimal shrinkage."""
    xp, spikes = namespace(spectrum.noise), spikes_of(spectrum)
    noise = form.of(spectrum.noise[..., None] * (1.0 if levels is None else levels), 1)
    basis, mean = form.of(spectrum.vectors, 2), form.of(spectrum.mean, 1)
    plain, shrunk = xp.maximum(spikes.sample - 1, 0.0), (spikes.debiased - 1) * (1 - spikes.squared_sines)
    return tuple(Covariance(noise, basis, form.of(excess, 1), mean) for excess in (plain, shrunk))


def _built_anomaly_model(model: AnomalyModel, status: Array, form: Form) -> AnomalyModel:
    xp, own_scores = namespace(status), model.own_scores
    if own_scores is not None:
        own_scores = xp.where(((status & FAILED) == 0)[..., None], own_scores, xp.nan)
    return AnomalyModel(
        covariances=tuple(build_covariance(covariance, status, form) for covariance in model.covariances),
        scores=form.of(model.scores, 1),
        weights=form.of(model.weights, 1),
        own_scores=form.of_any(own_scores, 1),
        fingerprints=form.of_any(model.fingerprints, 2),
    )


def _present_rows(scales: Sequence[Array | None], form: Form) -> Array | None:
    """Count each data set's rows of positive weight, (..., data sets), if any has weights."""
    if all(scale is None for scale in scales):
        return None
    given = zip(form.sizes, scales, strict=True)
    return form.side_by_side(
        [filled(n, (), form.integers) if scale is None else count(scale[..., 0] > 0) for n, scale in given]
    )

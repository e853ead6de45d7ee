"""Build results from a method's estimate: every array gets the batch axes and the output's floating type."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pss._backend.arrays import Array, as_scalar, epsilon, index_type, namespace, prototype_of, smallest_normal
from pss._backend.tracing import jit_on_jax
from pss._input.options import Options
from pss._linalg.masks import as_type, count, full, join
from pss._methods.interface import Description, Estimate
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance
from pss._result.factor_covariance import FactorCovariance, with_core_root
from pss._result.fit import Fit
from pss._result.stacked_covariance import StackedCovariance, cast_parts, with_parts
from pss._result.status import BACKGROUND_SHIFT, FAILED, Caution, Diagnostics, Status, flag
from pss._steps.assembly import lift_basis
from pss._steps.sharing import Pooled
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import spikes_of

_LARGEST_IN_FLOAT32 = 1e36  # of a variance; it leaves room for the sums that a result's methods take
_MAX_ROUNDING = 0.02  # the variance that the rounding of a row may add, over the noise


class OutputSpec(NamedTuple):
    """The batch axes and the types that the arrays of a result must have."""

    batch: tuple[int, ...]
    floats: Array  # an empty array of their floating type
    integers: Array  # and one of their integer type
    sizes: tuple[int, ...]  # the rows of each data set that was given

    @classmethod
    def like(cls, x: Array, batch: tuple[int, ...], sizes: tuple[int, ...]) -> "OutputSpec":
        """Return the specification for results with the device and floating type of `x`."""
        return cls(batch, prototype_of(x, x.dtype), prototype_of(x, index_type(x)), sizes)

    def cast(self, x: Array, core: int = 0) -> Array:
        """Convert an array to these types, and broadcast all but its last `core` axes to the batch."""
        xp = namespace(x)
        if x.dtype != xp.bool:
            x = as_type(x, self.floats if x.dtype in (xp.float32, xp.float64) else self.integers)
        shape = (*self.batch, *x.shape[x.ndim - core :])
        return as_scalar(x if tuple(x.shape) == shape else xp.broadcast_to(x, shape))

    def cast_optional(self, x: Array | None, core: int = 0) -> Array | None:
        """The same for an array that a result may lack."""
        return None if x is None else self.cast(x, core)

    def side_by_side(self, numbers: Sequence[Array]) -> Array:
        """Return numbers that each have the batch's axes as one array, (..., k)."""
        return self.cast(join([x[..., None] for x in numbers], core=1), 1)


def status_in(spectrum: Spectrum, floats: Array) -> Array:
    """Return a data set's status. It has also failed if its variances lie outside the range of the answer's type."""
    if floats.dtype == spectrum.noise.dtype:
        return spectrum.status
    largest = namespace(floats).maximum(spectrum.eigenvalues[..., 0], spectrum.noise * spectrum.p)
    overflows = flag(largest > _LARGEST_IN_FLOAT32, Status.TARGET_NOT_FINITE)
    return spectrum.status | overflows | flag(spectrum.noise < _min_variance(floats), Status.TARGET_NO_NOISE)


def _min_variance(floats: Array) -> float:
    return smallest_normal(floats) / epsilon(floats)


@jit_on_jax
def build_diagnostics(estimate: Estimate[None], spec: OutputSpec) -> tuple[Diagnostics, Array]:
    """Gather the status and the cautions. Also return each data set's own status, (..., data sets)."""
    xp, (target, *backgrounds) = namespace(spec.floats), estimate.spectra[: len(spec.sizes)]
    statuses = [status_in(spectrum, spec.floats) for spectrum in (target, *backgrounds)]
    status = statuses[0]
    cautions = estimate.cautions | target.cautions | _rounding_caution(estimate.covariance, spec.floats)
    background_row = xp.zeros_like(target.rank)
    for spectrum, own_status in zip(backgrounds, statuses[1:], strict=True):
        status = status | (own_status << BACKGROUND_SHIFT)
        cautions = cautions | (spectrum.cautions << BACKGROUND_SHIFT)
        if spectrum.outlier_row is not None:
            is_outlier = (spectrum.cautions & int(Caution.TARGET_WILD_ROW)) != 0
            background_row = xp.where(is_outlier, spectrum.outlier_row, background_row)
    # The values of an outlying row are outliers too, and get no caution of their own.
    row_bits = cautions & int(Caution.TARGET_WILD_ROW | Caution.BACKGROUND_WILD_ROW)
    cautions = cautions & ~(row_bits * (Caution.TARGET_WILD_VALUE // Caution.TARGET_WILD_ROW))
    target_row = xp.zeros_like(target.rank) if target.outlier_row is None else target.outlier_row
    diagnostics = Diagnostics(
        status=spec.cast(status),
        cautions=spec.cast(cautions),
        outlier_rows=spec.side_by_side([target_row, background_row]),
        flagged_entries=spec.cast_optional(estimate.flagged_entries, 1),
    )
    return diagnostics, spec.side_by_side(statuses)


def _rounding_caution(covariance: Covariance, floats: Array) -> Array | int:
    """Flag a covariance, found in float64, whose noise is so small that rounding a row to float32 shows."""
    if floats.dtype == covariance.noise.dtype:
        return 0
    squares = (covariance.diagonal() + covariance.mean**2) / covariance.noise
    rounding = epsilon(floats) ** 2 * namespace(floats).mean(squares, axis=-1)
    return flag(rounding > _MAX_ROUNDING, Caution.TARGET_COARSE_FLOATS)


@jit_on_jax
def build_covariance(covariance: Covariance, status: Array, spec: OutputSpec) -> Covariance:
    """Return a covariance as its user gets it, still padded. That of a member that has failed is NaN."""
    xp, noise = namespace(spec.floats), covariance.noise
    if noise.dtype != spec.floats.dtype:
        noise = xp.maximum(noise, _min_variance(spec.floats))
    noise = spec.cast(xp.where(((status & FAILED) == 0)[..., None], noise, xp.nan), 1)
    mean = spec.cast(covariance.mean, 1)
    if isinstance(covariance, StackedCovariance):
        return with_parts(noise, mean, cast_parts(covariance._parts, spec.cast), spec.cast(covariance._core_root, 2))
    if isinstance(covariance, FactorCovariance):
        return with_core_root(noise, mean, spec.cast(covariance._factor, 2), spec.cast(covariance._core_root, 2))
    return Covariance(noise, spec.cast(covariance.basis, 2), spec.cast(covariance.excess, 1), mean)


@jit_on_jax
def build_fit(
    estimate: Estimate[None],
    description: Description,
    diagnostics: Diagnostics,
    options: Options,
    spec: OutputSpec,
    several: bool = False,
    scales: Sequence[Array | None] = (),
) -> Fit:
    """Lift the bases and arrange the fields, still padded.

    With `several`, the backgrounds' fields are tuples. `scales` has the roots of each data set's weights, if any.
    """
    xp, sizes = namespace(spec.floats), spec.sizes
    spectra = [description.target_spectrum, *estimate.spectra[1:]]
    covariances = [estimate.covariance, *description.background_covariances]
    status, succeeded = diagnostics.status, (diagnostics.status & FAILED) == 0
    if options.shared_rank is not None:
        status = status | flag(succeeded & (description.shared_rank < options.shared_rank), Status.SHARED_RANK_LOWERED)

    def nan_if_failed(x: Array) -> Array:
        return spec.cast(xp.where(succeeded, x, xp.nan))

    def fields_of_set(i: int, shared: Array) -> dict[str, Any]:
        spectrum, given = spectra[i], i < len(sizes)
        return {
            "rank": spec.cast(spectrum.rank),
            "noise": nan_if_failed(spectrum.noise) if given else None,
            "spikes": spec.cast(description.spikes[i], 1),
            "shared": spec.cast(shared, 1),
            "eigenvalues": spec.cast(spectrum.eigenvalues, 1) if given else None,
            "threshold": nan_if_failed(spectrum.threshold) if given else None,
            "distinct_basis": spec.cast(lift_basis(description.frames[i], description.splits[i].distinct), 2),
            "covariance": build_covariance(covariances[i], status, spec) if given else None,
        }

    def background(i: int, pooled: Pooled) -> dict[str, Any]:
        return {f"background_{name}": value for name, value in fields_of_set(i, pooled.background_shared).items()} | {
            "cosines": spec.cast(pooled.cosines, 1),
            "cutoff": spec.cast(pooled.decision.cutoff),
            "alpha": spec.cast(pooled.alpha),
            "n_background": sizes[i] if i < len(sizes) else 0,
        }

    target = fields_of_set(0, description.target_shared)
    of_backgrounds = [background(i, pooled) for i, pooled in enumerate(description.pooled, start=1)]
    return Fit(
        covariance=target.pop("covariance"),
        distinct_basis=target.pop("distinct_basis"),
        **{f"target_{name}": value for name, value in target.items()},
        **(
            {name: tuple(values[name] for values in of_backgrounds) for name in of_backgrounds[0]}
            if several
            else of_backgrounds[0]
        ),
        shared_rank=spec.cast(description.shared_rank),
        shared_ranks=tuple(spec.cast(pooled.decision.rank) for pooled in description.pooled),
        shared_basis=spec.cast(lift_basis(description.frames[0], description.splits[0].shared), 2),
        iterations=spec.cast(description.pooled[0].decision.iterations),
        converged=spec.cast(description.pooled[0].decision.converged),
        status=spec.cast(status),
        blend=spec.cast_optional(description.blend, 1),
        method=options.method,
        center=options.center,
        n_target=sizes[0],
        _cautions=spec.cast(diagnostics.cautions | description.cautions),
        _anomaly=description.anomaly and _build_anomaly_model(description.anomaly, status, spec),
        _wild_rows=diagnostics.outlier_rows,
        _places=diagnostics.flagged_entries,
        _sizes=_present_rows(scales, spec),
        _gain=spec.cast_optional(description.gain, 1),
    )


@jit_on_jax
def build_target_only(spectrum: Spectrum, levels: Array | None, spec: OutputSpec) -> tuple[Covariance, ...]:
    """Return the target's own spiked estimate, plain and with Frobenius-optimal shrinkage."""
    xp, spikes = namespace(spectrum.noise), spikes_of(spectrum)
    noise = spec.cast(spectrum.noise[..., None] * (1.0 if levels is None else levels), 1)
    basis, mean = spec.cast(spectrum.vectors, 2), spec.cast(spectrum.mean, 1)
    plain, shrunk = xp.maximum(spikes.sample - 1, 0.0), (spikes.debiased - 1) * (1 - spikes.squared_sines)
    return tuple(Covariance(noise, basis, spec.cast(excess, 1), mean) for excess in (plain, shrunk))


def _build_anomaly_model(model: AnomalyModel, status: Array, spec: OutputSpec) -> AnomalyModel:
    xp, own_scores = namespace(status), model.own_scores
    if own_scores is not None:
        own_scores = xp.where(((status & FAILED) == 0)[..., None], own_scores, xp.nan)
    return AnomalyModel(
        covariances=tuple(build_covariance(covariance, status, spec) for covariance in model.covariances),
        scores=spec.cast(model.scores, 1),
        weights=spec.cast(model.weights, 1),
        own_scores=spec.cast_optional(own_scores, 1),
        fingerprints=spec.cast_optional(model.fingerprints, 2),
    )


def _present_rows(scales: Sequence[Array | None], spec: OutputSpec) -> Array | None:
    """Count each data set's rows of positive weight, (..., data sets), if any has weights."""
    if all(scale is None for scale in scales):
        return None
    given = zip(spec.sizes, scales, strict=True)
    return spec.side_by_side(
        [full(n, (), spec.integers) if scale is None else count(scale[..., 0] > 0) for n, scale in given]
    )

"""The model behind the anomaly score, and the scores that the target's own rows get when they are left out."""

from dataclasses import replace

from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import safe_eigh, scaled_principal_axes
from pss._input.dataset import DataSet
from pss._input.options import Options
from pss._input.rows import Rows
from pss._linalg.columns import diagonal_matrix, reorthonormalise_in_float32
from pss._linalg.masks import as_index, as_type, gather
from pss._methods.adaptive import constants
from pss._methods.adaptive.features import FeatureStatistics
from pss._methods.adaptive.folds import Folds
from pss._methods.adaptive.partition import Partition
from pss._result.anomaly import AnomalyModel
from pss._result.anomaly_scores import anomaly_ratio, fingerprints
from pss._result.covariance import Covariance
from pss._steps.serial_correlation import SerialCorrelation, block_length


@jit_on_jax
def anomaly_model(
    target: DataSet,
    features: FeatureStatistics,
    partition: Partition,
    noise: Array,
    backgrounds: list[Covariance],
    options: Options,
) -> AnomalyModel:
    """Model the target by its sample covariance plus a diagonal, which starts from `noise`, (..., p)."""
    xp, center = namespace(noise), options.center
    subsample = partition.subsample
    folds = partition.folds
    # Shrink the log variances toward their mean, but not so far that a feature on a large scale would hide the others
    # in its rounding error.
    flattening = xp.exp((1 - constants.RIDGE_POWER) * (features.mean(xp.log(noise)) - xp.log(noise)))
    ridge = noise * xp.maximum(flattening, epsilon(noise) ** (1 / 3))
    dof = folds.dof[..., -1, :]
    values, vectors = scaled_principal_axes(folds.rows, (dof * ridge) ** -0.5)
    model = Covariance(ridge, reorthonormalise_in_float32(vectors), values, target.mean)

    # Every row that can still be read is scored.
    available = target.available_rows()
    assert available is not None
    assert target.mean is not None
    rows = (
        Rows(target.name, subsample.rows, target.like)
        if subsample.rows.shape[-2] == available.n
        else replace(available, row_scale=None)
    )
    present = available.weights > 0
    along, outside = _coordinates(rows, model)
    along = xp.where(present[..., None], along, 0.0)
    if partition.group_ranks is None:
        total = xp.sum(folds.root_weights**2, axis=-1, keepdims=True)
        covariance_weight = partition.duplicate_weights / dof
        mean_weight = partition.duplicate_weights / total * float(center)
        distances = _leave_one_out_distances(along, outside, values, covariance_weight, mean_weight, features)
        if options.time_series and partition.serial is not None:
            parts, serially_dependent = _blocks_in_time(present, partition.serial)
            by_blocks = (
                _leave_part_out_distances(along, values, available.weights, parts, folds, float(center)) + outside
            )
            distances = xp.where(serially_dependent, by_blocks, distances)
    else:
        parts = partition.group_ranks % constants.FOLDS
        distances = _leave_part_out_distances(along, values, available.weights, parts, folds, float(center)) + outside
    background_distances = [_distances(rows, background, target.mean) for background in backgrounds]
    scores = anomaly_ratio(distances, background_distances, target.p)

    own_scores: Array | None = xp.where(present, scores, xp.nan)
    if target.all_rows() is not None:
        assert subsample.numbers is not None
        reference = gather(scores, subsample.numbers)
    else:  # a stream has kept its rows in the order in which they are drawn
        reference = scores[..., : subsample.rows.shape[-2]]
        kept_all = subsample.rows.shape[-2] == target.n
        own_scores = (
            gather(scores, xp.argsort(subsample.numbers)) if kept_all and subsample.numbers is not None else None
        )
    return AnomalyModel(
        covariances=(model, *backgrounds),
        scores=xp.where(subsample.weights > 0, reference, 0.0),
        weights=subsample.weights / xp.max(available.weights, axis=-1, keepdims=True),
        own_scores=own_scores,
        fingerprints=xp.where(subsample.weights[..., None] > 0, fingerprints(subsample.rows, ridge), xp.inf),
    )


def _blocks_in_time(present: Array, serial: SerialCorrelation) -> tuple[Array, Array]:
    """Assign contiguous blocks to the parts in rotation, (..., n). Also tell, (..., 1), if blocks exceed one row."""
    xp, rows = namespace(present), serial.rows[..., None]
    length = block_length(serial.lag_one**2)[..., None]
    blocks = constants.FOLDS * xp.maximum(xp.floor(rows / (constants.FOLDS * length)), 1.0)
    earlier = xp.cumulative_sum(as_type(present, rows), axis=-1) - 0.5
    return as_index(xp.floor(earlier * blocks / xp.maximum(rows, 1.0))) % constants.FOLDS, length > 1


def _coordinates(rows: Rows, model: Covariance, offset: Array | None = None) -> tuple[Array, Array]:
    """Return the coordinates of ``rows + offset`` along a model's basis, and their squared lengths outside it.

    Only products with thin matrices are taken, so that large or sparse rows are never copied.
    """
    xp = namespace(model.noise)
    rows = rows.standardised_by(model.noise)
    along = rows.times(model.basis)
    lengths = rows.row_squares()
    if offset is not None:
        offset = (offset * model.noise**-0.5)[..., None]
        along = along + offset.mT @ model.basis
        lengths = lengths + (2 * rows.times(offset) + offset.mT @ offset)[..., 0]
    return along, xp.maximum(lengths - xp.vecdot(along, along), 0.0)


def _distances(rows: Rows, model: Covariance, mean: Array) -> Array:
    """Return the squared distances under a model of rows that were centred at `mean`."""
    along, outside = _coordinates(rows, model, mean - model.mean)
    return (along**2 @ (1 / (1 + model.excess))[..., None])[..., 0] + outside


def _leave_one_out_distances(
    along: Array,
    outside: Array,
    values: Array,
    covariance_weight: Array,
    mean_weight: Array,
    features: FeatureStatistics,
) -> Array:
    """Leave each row out in closed form. Models that lack a fifth of the rows would make the p-values conservative.

    `covariance_weight` is each row's weight in the covariance, and `mean_weight` its weight in the mean.
    """
    xp = namespace(along)
    n = features.noise_model.n[..., None]
    growth = n / xp.maximum(n - 1, 1.0)  # the rest of the scatter has a degree of freedom less
    inside = (along**2 @ (1 / (1 + values * growth))[..., None])[..., 0]
    farther = 1 / xp.maximum(1 - mean_weight, epsilon(mean_weight))  # the mean of the rest lies further from the row
    return farther**2 * (
        inside / xp.maximum(1 - covariance_weight * farther * growth * inside, 10 * epsilon(along)) + outside
    )


def _leave_part_out_distances(
    along: Array, values: Array, weights: Array, parts: Array, folds: Folds, center: float
) -> Array:
    """Leave whole groups out, by refitting the model within its own span without each of the rows' `parts`."""
    xp = namespace(along)
    dof = folds.dof[..., -1, :]
    total = xp.sum(weights, axis=-1, keepdims=True)
    distances = xp.zeros_like(along[..., 0])
    for part in range(constants.FOLDS):
        own = xp.where(parts == part, weights, 0.0)
        kept = xp.maximum(total - xp.sum(own, axis=-1, keepdims=True), epsilon(total))
        mean = -(own * center / kept)[..., None, :] @ along
        removed = (along * own[..., None]).mT @ along + kept[..., None] * mean.mT * mean
        left = xp.maximum(dof - (total - kept), folds.row_weight)[..., None]
        refitted, axes = safe_eigh((diagonal_matrix(values * dof) - removed) / left)
        from_refit = (((along - mean) @ axes) ** 2 @ (1 / (1 + refitted))[..., None])[..., 0]
        distances = xp.where(parts == part, from_refit, distances)
    return distances

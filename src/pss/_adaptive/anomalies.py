"""The model behind the anomaly score, and the scores that the target's own rows get when they are left out."""

from dataclasses import replace

from pss._adaptive import constants
from pss._adaptive.features import Features
from pss._adaptive.folds import Folds
from pss._adaptive.partition import Partition
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes, safe_eigh
from pss._input.dataset import DataSet
from pss._input.rows import Rows
from pss._linalg.columns import diagonal_matrix, polish_in_float32
from pss._linalg.masks import as_count, as_type, gather
from pss._result.anomaly import AnomalyModel
from pss._result.anomaly_scores import anomaly_ratio, fingerprints
from pss._result.covariance import Covariance
from pss._settings.options import Options
from pss._steps.serial_correlation import SerialCorrelation, block_length


@fused
def anomaly_model(
    target: DataSet,
    features: Features,
    partition: Partition,
    noise: Array,
    backgrounds: list[Covariance],
    options: Options,
) -> AnomalyModel:
    """Model the target by its sample covariance plus a diagonal, which starts from `noise`, (..., p)."""
    xp, center = namespace(noise), options.center
    drawn = partition.drawn
    folds = partition.folds
    # Flatten the pattern, but not so far that a feature on a large scale drowns the others in its rounding.
    flattening = xp.exp((1 - constants.RIDGE_POWER) * (features.mean(xp.log(noise)) - xp.log(noise)))
    ridge = noise * xp.maximum(flattening, epsilon(noise) ** (1 / 3))
    freedom = folds.freedom[..., -1, :]
    values, vectors = principal_axes(folds.rows * ((freedom * ridge) ** -0.5)[..., None, :])
    model = Covariance(ridge, polish_in_float32(vectors), values, target.mean)

    # Every row that can still be read is scored.
    known = target.known_rows()
    assert known is not None
    assert target.mean is not None
    rows = (
        Rows(target.name, drawn.rows, target.like)
        if drawn.rows.shape[-2] == known.n
        else replace(known, row_scale=None)
    )
    present = known.weights > 0
    along, outside = _coordinates(rows, model)
    along = xp.where(present[..., None], along, 0.0)
    if partition.group_ranks is None:
        total = xp.sum(folds.roots**2, axis=-1, keepdims=True)
        share = partition.copy_weights / freedom
        pull = partition.copy_weights / total * float(center)
        distances = _one_by_one(along, outside, values, share, pull, features)
        if options.time_series and partition.serial is not None:
            parts, serially_dependent = _blocks_in_time(present, partition.serial)
            by_blocks = _part_by_part(along, values, known.weights, parts, folds, float(center)) + outside
            distances = xp.where(serially_dependent, by_blocks, distances)
    else:
        parts = partition.group_ranks % constants.FOLDS
        distances = _part_by_part(along, values, known.weights, parts, folds, float(center)) + outside
    away = [_distances(rows, background, target.mean) for background in backgrounds]
    scores = anomaly_ratio(distances, away, target.p)

    own_scores: Array | None = xp.where(present, scores, xp.nan)
    if target.all_rows() is not None:
        assert drawn.numbers is not None
        reference = gather(scores, drawn.numbers)
    else:  # a stream has kept its rows in the order in which they are drawn
        reference = scores[..., : drawn.rows.shape[-2]]
        kept_all = drawn.rows.shape[-2] == target.n
        own_scores = gather(scores, xp.argsort(drawn.numbers)) if kept_all and drawn.numbers is not None else None
    return AnomalyModel(
        covariances=(model, *backgrounds),
        scores=xp.where(drawn.weights > 0, reference, 0.0),
        weights=drawn.weights / xp.max(known.weights, axis=-1, keepdims=True),
        own_scores=own_scores,
        fingerprints=xp.where(drawn.weights[..., None] > 0, fingerprints(drawn.rows, ridge), xp.inf),
    )


def _blocks_in_time(present: Array, serial: SerialCorrelation) -> tuple[Array, Array]:
    """Deal contiguous blocks in turn into the parts, (..., n). Also tell, (..., 1), whether they exceed one row."""
    xp, rows = namespace(present), serial.rows[..., None]
    length = block_length(serial.lag_one**2)[..., None]
    blocks = constants.FOLDS * xp.maximum(xp.floor(rows / (constants.FOLDS * length)), 1.0)
    earlier = xp.cumulative_sum(as_type(present, rows), axis=-1) - 0.5
    return as_count(xp.floor(earlier * blocks / xp.maximum(rows, 1.0))) % constants.FOLDS, length > 1


def _coordinates(rows: Rows, model: Covariance, offset: Array | None = None) -> tuple[Array, Array]:
    """Return the coordinates of ``rows + offset`` along a model's basis, and their squared lengths outside it.

    Only products with thin matrices are taken, so that large or sparse rows are never copied.
    """
    xp = namespace(model.noise)
    rows = rows.in_units(model.noise)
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


def _one_by_one(along: Array, outside: Array, values: Array, share: Array, pull: Array, features: Features) -> Array:
    """Leave each row out in closed form. Models that lack a fifth of the rows would make the p-values too cautious.

    `share` is each row's weight in the covariance, and `pull` its weight in the mean.
    """
    xp = namespace(along)
    n = features.law.n[..., None]
    growth = n / xp.maximum(n - 1, 1.0)  # the rest of the scatter has a degree of freedom less
    inside = (along**2 @ (1 / (1 + values * growth))[..., None])[..., 0]
    farther = 1 / xp.maximum(1 - pull, epsilon(pull))  # the mean of the rest lies further from the row
    return farther**2 * (inside / xp.maximum(1 - share * farther * growth * inside, 10 * epsilon(along)) + outside)


def _part_by_part(along: Array, values: Array, weights: Array, parts: Array, folds: Folds, center: float) -> Array:
    """Leave whole groups out, by refitting the model within its own span without each of the rows' `parts`."""
    xp = namespace(along)
    freedom = folds.freedom[..., -1, :]
    total = xp.sum(weights, axis=-1, keepdims=True)
    distances = xp.zeros_like(along[..., 0])
    for part in range(constants.FOLDS):
        own = xp.where(parts == part, weights, 0.0)
        kept = xp.maximum(total - xp.sum(own, axis=-1, keepdims=True), epsilon(total))
        mean = -(own * center / kept)[..., None, :] @ along
        removed = (along * own[..., None]).mT @ along + kept[..., None] * mean.mT * mean
        left = xp.maximum(freedom - (total - kept), folds.row_weight)[..., None]
        refitted, axes = safe_eigh((diagonal_matrix(values * freedom) - removed) / left)
        from_refit = (((along - mean) @ axes) ** 2 @ (1 / (1 + refitted))[..., None])[..., 0]
        distances = xp.where(parts == part, from_refit, distances)
    return distances

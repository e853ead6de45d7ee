"""The model behind the anomaly score, and the scores that the target's own rows get when they are left out."""

from dataclasses import replace

import numpy as np

from pss._adaptive import constants
from pss._adaptive.features import Features
from pss._adaptive.folds import Partition, parts_of_groups
from pss._backend.arrays import Array, epsilon, namespace, place
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes, safe_eigh
from pss._input.dataset import DataSet
from pss._input.rows import Rows
from pss._linalg.columns import diagonal_matrix, polish_in_float32
from pss._linalg.factored import anomaly_ratio, fingerprints
from pss._linalg.masks import filled, gather, join
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance


def anomaly_model(
    target: DataSet,
    features: Features,
    partition: Partition,
    noise: Array,
    *,
    backgrounds: list[Covariance],
    groups: np.ndarray | None,
    center: bool,
) -> AnomalyModel:
    """Model the target by its sample covariance plus a diagonal, which starts from `noise`, (..., p)."""
    parts = None
    if groups is not None:
        part_of_row = parts_of_groups(groups, constants.FOLDS)
        parts = [place(np.flatnonzero(part_of_row == part), noise) for part in range(part_of_row.max() + 1)]
    return _model(target, features, partition, noise, backgrounds, parts, center)


@fused
def _model(
    target: DataSet,
    features: Features,
    partition: Partition,
    noise: Array,
    backgrounds: list[Covariance],
    parts: list[Array] | None,
    center: bool,
) -> AnomalyModel:
    xp, drawn, folds = namespace(noise), partition.drawn, partition.folds
    # Flatten the pattern, but not so far that a feature on a large scale drowns the others in its rounding.
    flattening = xp.exp((1 - constants.RIDGE_POWER) * (features.mean(xp.log(noise)) - xp.log(noise)))
    ridge = noise * xp.maximum(flattening, epsilon(noise) ** (1 / 3))
    freedom = folds.freedom[..., -1, :]
    values, vectors = principal_axes(folds.rows * ((freedom * ridge) ** -0.5)[..., None, :])
    model = Covariance(ridge, polish_in_float32(vectors), values, target.mean)

    # Every row is scored if all can still be read, and else those that were drawn.
    everyone, all_drawn = target.all_rows(), drawn.rows.shape[-2] == target.n
    if everyone is None or all_drawn:
        rows, weights = Rows(target.name, drawn.rows, target.like), drawn.weights
        left_out = partition.copy_weights
    else:
        rows = replace(everyone, row_scale=None)
        weights = filled(1.0, (target.n,), noise) if target.row_scale is None else target.row_scale[..., 0] ** 2
        # The copies of a row are known only among those that were drawn.
        left_out = weights
    present = weights > 0
    along, outside = _coordinates(rows, model)
    along = xp.where(present[..., None], along, 0.0)
    total = xp.sum(folds.roots**2, axis=-1, keepdims=True)
    if parts is None:
        distances = _one_by_one(along, outside, values, left_out / freedom, left_out / total * float(center), features)
    else:
        distances = _part_by_part(along, values, weights, parts, freedom, float(center)) + outside
    away = [_distances(rows, background, target.mean) for background in backgrounds]
    scores = anomaly_ratio(distances, away, target.p)

    own_scores, reference = xp.where(present, scores, xp.nan), scores
    if everyone is None:  # a stream's rows were drawn in another order
        known = all_drawn and drawn.numbers is not None
        own_scores = gather(own_scores, xp.argsort(drawn.numbers)) if known else None
    elif not all_drawn:
        reference = gather(scores, drawn.numbers)
    return AnomalyModel(
        covariances=(model, *backgrounds),
        scores=xp.where(drawn.weights > 0, reference, 0.0),
        weights=drawn.weights / xp.max(drawn.weights, axis=-1, keepdims=True),
        own_scores=own_scores,
        fingerprints=xp.where(drawn.weights[..., None] > 0, fingerprints(drawn.rows, ridge), xp.inf),
    )


def _coordinates(rows: Rows, model: Covariance, offset: Array | None = None) -> tuple[Array, Array]:
    """Return the coordinates of ``rows + offset`` along a model's basis, and their squared lengths outside it.

    Only products with thin matrices are taken, so that large or sparse rows are never copied.
    """
    xp, rows = namespace(model.noise), rows.in_units(model.noise)
    along, lengths = rows.times(model.basis), rows.row_squares()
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
    xp, n = namespace(along), features.law.n[..., None]
    growth = n / xp.maximum(n - 1, 1.0)  # the rest of the scatter has a degree of freedom less
    inside = (along**2 @ (1 / (1 + values * growth))[..., None])[..., 0]
    farther = 1 / xp.maximum(1 - pull, epsilon(pull))  # the mean of the rest lies further from the row
    return farther**2 * (inside / xp.maximum(1 - share * farther * growth * inside, 10 * epsilon(along)) + outside)


def _part_by_part(
    along: Array, values: Array, weights: Array, parts: list[Array], freedom: Array, center: float
) -> Array:
    """Leave whole groups out, by refitting the model within its own span for each part of them."""
    xp, total, distances = namespace(along), namespace(along).sum(weights, axis=-1, keepdims=True), []
    for part in parts:
        held, own = xp.take(along, part, axis=-2), xp.take(weights, part, axis=-1)
        kept = xp.maximum(total - xp.sum(own, axis=-1, keepdims=True), epsilon(total))
        mean = -(own * center / kept)[..., None, :] @ held
        removed = (held * own[..., None]).mT @ held + kept[..., None] * mean.mT * mean
        left = xp.maximum(freedom - (total - kept), 1.0)[..., None]
        refitted, axes = safe_eigh((diagonal_matrix(values * freedom) - removed) / left)
        distances.append((((held - mean) @ axes) ** 2 @ (1 / (1 + refitted))[..., None])[..., 0])
    return gather(join(distances, core=1), xp.argsort(xp.concat(parts, axis=0)))

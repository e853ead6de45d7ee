"""The model behind the anomaly score, and the scores that the target's own rows get when they are left out."""

from pss._adaptive.eigenbasis import Eigenbasis
from pss._adaptive.folds import Folds
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.tracing import fused
from pss._linalg.factored import anomaly_ratio, squared_distance
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance, parts_of


@fused
def anomaly_model(
    own: Eigenbasis,
    units: Array,
    ridge: Array,
    mean: Array,
    folds: Folds,
    backgrounds: list[Covariance],
    divisor: int,
    one_by_one: bool,
) -> AnomalyModel:
    """Model the target, in `units`, by its sample covariance plus a `ridge`, (..., 1).

    Leaving one row out of that has a closed form. Scores from models that each lack a fifth of the rows would be
    too high, and the p-values too cautious; they serve where rows come in groups.
    """
    xp, ridge = namespace(units), ridge[..., None]
    if one_by_one:
        along, precisions = own.along, 1 / (own.values[..., -1:, :] * (divisor / max(divisor - 1, 1)) + ridge)
    else:
        along, precisions = own.along @ own.turns[..., :-1, :, :], 1 / (own.values[..., :-1, :] + ridge)
    squares = along * along
    distances = (squares @ precisions[..., None])[..., 0] + xp.maximum(
        own.lengths - xp.sum(squares, axis=-1), 0.0
    ) / ridge
    if one_by_one:
        # Row i is taken out of the scatter matrix with this weight, its pull on the mean included.
        rows, weight = own.removed[..., :-1, :], folds.leverage / max(divisor - 1, 1)
        leverage, cross = ((rows * other @ precisions[..., None])[..., 0] for other in (rows, along))
        distances = distances + weight * cross**2 / xp.maximum(1 - weight * leverage, 10 * epsilon(units))

    batch, p = distances.shape[:-2], units.shape[-1]
    rows = xp.reshape(folds.rows, (*folds.rows.shape[:-3], -1, p)) + mean[..., None, :]
    away = [squared_distance(rows, *parts_of(covariance)) for covariance in backgrounds]
    scores = anomaly_ratio(xp.reshape(distances * folds.inflation, (*batch, -1)), away, p)
    weights = xp.reshape(folds.weights, (*folds.weights.shape[:-2], -1))
    model = Covariance(units * ridge[..., 0], own.vectors, own.values[..., -1, :] / ridge[..., 0], mean)
    return AnomalyModel(model, scores, weights / xp.max(weights, axis=-1, keepdims=True))

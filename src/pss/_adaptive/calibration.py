"""The model behind the anomaly score, and the scores that the target's own rows get when they are left out."""

from pss._adaptive.background import Background
from pss._adaptive.eigenbasis import eigenbasis
from pss._adaptive.folds import Folds, times
from pss._adaptive.leading import is_small, leading_pairs
from pss._adaptive.noise_levels import Features
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._input.scatter import Source
from pss._linalg.factored import anomaly_ratio
from pss._linalg.masks import filled, join
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance
from pss._steps.options import Options

_TEMPERING = 0.4


@fused
def anomaly_model(
    target: Source,
    features: Features,
    ridge: Array,
    folds: Folds,
    backgrounds: list[Background],
    grouped: bool,
    options: Options,
) -> AnomalyModel:
    """Model the target by its sample covariance plus a diagonal, which starts from `ridge`, (..., p).

    Every row has had a part in that diagonal, and more so in its pattern than in its level. Flattening the pattern
    keeps the rows' scores like those of new rows, which is what the p-value rests on.
    """
    xp, p, divisor = namespace(ridge), target.p, target.n - options.center
    ridge = _tempered(ridge, features.mean(xp.log(ridge)))
    if is_small(target, options) and not grouped:
        values, vectors = leading_pairs(target.in_units(ridge), min(target.n, p), options)
        distances = _one_by_one(folds, ridge, values, vectors, divisor, features.law.n)
    else:
        in_each = ridge[..., None, :] * filled(1.0, (folds.weights.shape[-2] + 1, 1), ridge)
        own = eigenbasis(target, in_each, features.live, folds, options, None)
        values, vectors, squares = own.values[..., -1, :], own.vectors, (own.along @ own.turns[..., :-1, :, :]) ** 2
        distances = _distances(squares, own.lengths, own.values[..., :-1, :]) * folds.inflation

    away = [_from_background(folds, target.mean, background.alone) for background in backgrounds]
    scores = anomaly_ratio(distances, away, p)
    scores = xp.reshape(scores, (*scores.shape[:-2], -1))
    weights = xp.reshape(folds.weights, (*folds.weights.shape[:-2], -1))
    covariances = Covariance(ridge, vectors, values, target.mean), *(background.alone for background in backgrounds)
    return AnomalyModel(covariances, scores, weights / xp.max(weights, axis=-1, keepdims=True))


@pointwise
def _tempered(ridge: Array, mean_log: Array) -> Array:
    """Flatten the pattern, but not so far that a feature on a large scale drowns the others in its rounding."""
    xp = namespace(ridge)
    return ridge * xp.maximum(xp.exp((1 - _TEMPERING) * (mean_log - xp.log(ridge))), epsilon(ridge) ** (1 / 3))


def _distances(squares: Array, lengths: Array, values: Array) -> Array:
    """Return squared distances, (..., F, s), from the squared coordinates along eigenvectors with these `values`."""
    xp = namespace(squares)
    return (squares @ (1 / (1 + values))[..., None])[..., 0] + xp.maximum(lengths - xp.sum(squares, axis=-1), 0.0)


def _from_background(folds: Folds, mean: Array, model: Covariance) -> Array:
    """Return the rows' squared distances, (..., F, s), from products with thin matrices alone."""
    xp, scale = namespace(mean), (model.noise**-0.5)[..., None]
    offset = (mean - model.mean)[..., None] * scale
    thin = join([model.basis, offset])
    along = times(folds.rows, thin * scale)
    at_mean = (offset.mT @ thin)[..., None, :, :]
    lengths = times(folds.squares, scale * scale)[..., 0] + 2 * along[..., -1] + at_mean[..., -1]
    return xp.maximum(_distances((along + at_mean)[..., :-1] ** 2, lengths, model.excess[..., None, :]), 0.0)


def _one_by_one(folds: Folds, ridge: Array, values: Array, vectors: Array, divisor: int, n: Array) -> Array:
    """Leave each row out in closed form. Models that lack a fifth of the rows would make the p-values too cautious."""
    xp, n = namespace(ridge), n[..., None, None]
    growth = n / xp.maximum(n - 1, 1.0)
    squares = times(folds.rows, vectors * (ridge**-0.5)[..., None]) ** 2
    lengths = times(folds.squares, 1 / ridge[..., None])[..., 0]
    inside = _distances(squares, lengths, values[..., None, :] * growth)
    # Each row is taken out of the scatter matrix with this weight, its pull on the mean included.
    weight = folds.weights * folds.leverage * growth / divisor
    return folds.leverage**2 * inside / xp.maximum(1 - weight * inside, 10 * epsilon(ridge))

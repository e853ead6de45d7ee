"""The statistics of anomalies: the score of a row, its p-value, and whether the model has seen it."""

import functools
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, epsilon, item_bytes, namespace
from pss._backend.cached import cached_constant
from pss._backend.random import fixed_normals
from pss._linalg.conditional import condition_on_observed
from pss._linalg.factored import factor_of, squared_distance
from pss._linalg.masks import as_type, count, count_below, gather

_NODES = 33  # of the normal distribution, from -4 to 4


class Gaussian(NamedTuple):
    """The arrays of a `Covariance`, in the order that the formulas of `_linalg.factored` take."""

    mean: Array
    noise: Array
    basis: Array
    excess: Array

    def impute(self, rows: Array) -> Array:
        """Return the rows with their missing values at their conditional means."""
        return condition_on_observed(rows, self.mean, self.noise, factor_of(self.basis, self.excess)).rows


def anomaly_ratio(own: Array, backgrounds: list[Array], p: Array | int) -> Array:
    """Return the squared distance from the target over the fourth root of that from the nearest background.

    Each is first divided by p, the number of features. A larger power would hide anomalies that resemble neither.
    """
    if not backgrounds:
        return own / p
    nearest = functools.reduce(namespace(own).minimum, backgrounds)
    return own / p / ((1 + nearest) / p) ** 0.25


def anomaly_scores(rows: Array, models: list[Gaussian], allow_missing: bool) -> Array:
    """Score rows, (..., n, p), under the target's model and then each background's. A blank row gets NaN."""
    xp = namespace(rows)
    centre = models[0].mean[..., None, :]
    # Clip at a limit beyond which a row scores higher than any other, so that its square cannot overflow.
    limit = (1e100 if item_bytes(rows) == 8 else 1e12) * xp.sqrt(as_type(models[0].noise, rows))[..., None, :]
    rows = xp.minimum(xp.maximum(rows, centre - limit), centre + limit)
    own, *backgrounds = (squared_distance(model.impute(rows) if allow_missing else rows, *model) for model in models)
    if not allow_missing:
        return anomaly_ratio(own, backgrounds, rows.shape[-1])
    observed = _count_observed(rows)
    return xp.where(observed > 0, anomaly_ratio(own, backgrounds, xp.maximum(observed, 1.0)), xp.nan)


def p_values(rows: Array, models: list[Gaussian], allow_missing: bool, reference: Array, weights: Array) -> Array:
    """Return the p-values, (..., n), of rows among the `reference` scores of whole rows."""
    xp, scores = namespace(rows), anomaly_scores(rows, models, allow_missing)
    as_if_whole = conformal_p_value(scores, reference, weights)
    if not allow_missing:
        return as_if_whole
    # For an elliptical row, the fraction of the squared distance that is due to the observed entries has a beta
    # distribution, whatever the row's length. So the score is a complete row's times an independent factor, whose cube
    # root is nearly normal.
    p, observed = rows.shape[-1], xp.maximum(_count_observed(rows), 1.0)
    variance = (2 * (p - observed) / (9 * observed * (p + 2)))[..., None]
    nodes, masses = cached_constant(_normal_nodes, scores), cached_constant(_normal_masses, scores)
    factors = xp.maximum(1 - variance + xp.sqrt(variance) * nodes, 1e-3) ** 3
    whole_scores = scores[..., None] / factors
    flat = xp.reshape(whole_scores, (*whole_scores.shape[:-2], -1))
    at_nodes = xp.reshape(conformal_p_value(flat, reference, weights), whole_scores.shape)
    return xp.where(observed < p, xp.minimum(at_nodes @ masses, 1.0), as_if_whole)


def _count_observed(rows: Array) -> Array:
    return as_type(count(~namespace(rows).isnan(rows)), rows)


def _normal_nodes() -> np.ndarray:
    return np.linspace(-4, 4, _NODES)


def _normal_masses() -> np.ndarray:
    density = np.exp(-(_normal_nodes() ** 2) / 2)
    return density / density.sum()


def conformal_p_value(scores: Array, reference: Array, weights: Array, counted: bool = False) -> Array:
    """Return the weighted fraction, (..., n), of the `reference` scores, (..., m), that are at least each score.

    The row itself is added to the reference, unless it is `counted` there already.
    """
    xp = namespace(scores)
    order = xp.argsort(reference, axis=-1)
    lower = count_below(scores, as_type(gather(reference, order), scores))
    from_the_top = xp.flip(as_type(gather(weights, order), scores), axis=-1)
    tails = xp.flip(xp.cumulative_sum(from_the_top, axis=-1, include_initial=True), axis=-1)
    reached, total = gather(tails, lower), tails[..., :1]
    fraction = xp.maximum(reached, 1.0) / total if counted else (1 + reached) / (1 + total)
    return xp.where(xp.isnan(scores), scores, xp.minimum(fraction, 1.0))


def fingerprints(centred: Array, noise: Array) -> Array:
    """Return a few fixed projections, (..., n, 3), by which rows, (..., n, p), can be recognised later."""
    directions = fixed_normals((centred.shape[-1], 3), 0, centred)
    return centred @ (directions * (noise**-0.5)[..., None])


def is_recognised(rows: Array, model: Gaussian, fitted: Array) -> Array:
    """Tell which rows, (..., n), have one of the `fitted` fingerprints, (..., m, 3)."""
    xp = namespace(rows)
    of_rows = fingerprints(as_type(rows, model.mean) - model.mean[..., None, :], model.noise)
    # Both the centring and the projection are rounded.
    size = rows.shape[-1] + xp.sum(model.excess, axis=-1) + xp.sum(model.mean**2 / (100 * model.noise), axis=-1)
    tolerance = 100 * epsilon(of_rows) * xp.sqrt(size)[..., None, None]
    ordered = gather(fitted.mT, xp.argsort(fitted[..., 0], axis=-1)[..., None, :])
    following = count_below(of_rows[..., 0], ordered[..., 0, :])[..., None, :]
    before, after = (xp.abs(of_rows.mT - gather(ordered, at)) <= tolerance for at in (following - 1, following))
    return xp.all(before, axis=-2) | xp.all(after, axis=-2)

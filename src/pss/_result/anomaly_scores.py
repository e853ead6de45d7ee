"""The statistics of anomalies: the score of a row, its p-value, and whether the model has seen it."""

import functools
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, epsilon, item_bytes, namespace
from pss._backend.constants import table
from pss._backend.random import fixed_normals
from pss._linalg.conditional import conditioned
from pss._linalg.factored import factor_of, squared_distance
from pss._linalg.masks import as_type, count, count_below, gather

_NODES = 33  # of the normal law, from -4 to 4


class Gaussian(NamedTuple):
    """The arrays of a `Covariance`, in the order that the formulas of `_linalg.factored` take."""

    mean: Array
    noise: Array
    basis: Array
    excess: Array

    def filled_in(self, rows: Array) -> Array:
        """Return the rows with their gaps at their conditional means."""
        return conditioned(rows, self.mean, self.noise, factor_of(self.basis, self.excess)).rows


def anomaly_ratio(own: Array, backgrounds: list[Array], p: Array | int) -> Array:
    """Return the squared distance from the target over the fourth root of that from the nearest background.

    Each is first divided by p, the number of features. A larger power would hide anomalies that resemble neither.
    """
    if not backgrounds:
        return own / p
    nearest = functools.reduce(namespace(own).minimum, backgrounds)
    return own / p / ((1 + nearest) / p) ** 0.25


def anomaly_scores(rows: Array, models: list[Gaussian], gaps: bool) -> Array:
    """Score rows, (..., n, p), under the target's model and then each background's. A blank row gets NaN."""
    xp = namespace(rows)
    centre = models[0].mean[..., None, :]
    # A row beyond this reach scores higher than any other, and its square would overflow.
    reach = (1e100 if item_bytes(rows) == 8 else 1e12) * xp.sqrt(as_type(models[0].noise, rows))[..., None, :]
    rows = xp.minimum(xp.maximum(rows, centre - reach), centre + reach)
    own, *backgrounds = (squared_distance(model.filled_in(rows) if gaps else rows, *model) for model in models)
    if not gaps:
        return anomaly_ratio(own, backgrounds, rows.shape[-1])
    observed = _observed(rows)
    return xp.where(observed > 0, anomaly_ratio(own, backgrounds, xp.maximum(observed, 1.0)), xp.nan)


def p_values(rows: Array, models: list[Gaussian], gaps: bool, reference: Array, weights: Array) -> Array:
    """Return the p-values, (..., n), of rows among the `reference` scores of whole rows."""
    xp, scores = namespace(rows), anomaly_scores(rows, models, gaps)
    as_if_whole = conformal_p_value(scores, reference, weights)
    if not gaps:
        return as_if_whole
    # Of an elliptical row's distance, the observed entries hold a share that follows a beta law, whatever the row's
    # length. So the score is a whole row's times an independent factor, whose cube root is nearly normal.
    p, observed = rows.shape[-1], xp.maximum(_observed(rows), 1.0)
    variance = (2 * (p - observed) / (9 * observed * (p + 2)))[..., None]
    nodes, masses = table(_normal_nodes, scores), table(_normal_masses, scores)
    factors = xp.maximum(1 - variance + xp.sqrt(variance) * nodes, 1e-3) ** 3
    whole_scores = scores[..., None] / factors
    flat = xp.reshape(whole_scores, (*whole_scores.shape[:-2], -1))
    at_nodes = xp.reshape(conformal_p_value(flat, reference, weights), whole_scores.shape)
    return xp.where(observed < p, xp.minimum(at_nodes @ masses, 1.0), as_if_whole)


def _observed(rows: Array) -> Array:
    return as_type(count(~namespace(rows).isnan(rows)), rows)


def _normal_nodes() -> np.ndarray:
    return np.linspace(-4, 4, _NODES)


def _normal_masses() -> np.ndarray:
    density = np.exp(-(_normal_nodes() ** 2) / 2)
    return density / density.sum()


def conformal_p_value(scores: Array, reference: Array, weights: Array, counted: bool = False) -> Array:
    """Return the weighted share, (..., n), of the `reference` scores, (..., m), and one more that reach each score.

    The one more is the row itself, unless it is `counted` among the reference already.
    """
    xp = namespace(scores)
    order = xp.argsort(reference, axis=-1)
    lower = count_below(scores, as_type(gather(reference, order), scores))
    from_the_top = xp.flip(as_type(gather(weights, order), scores), axis=-1)
    tails = xp.flip(xp.cumulative_sum(from_the_top, axis=-1, include_initial=True), axis=-1)
    reached, total = gather(tails, lower), tails[..., :1]
    share = xp.maximum(reached, 1.0) / total if counted else (1 + reached) / (1 + total)
    return xp.where(xp.isnan(scores), scores, xp.minimum(share, 1.0))


def fingerprints(centred: Array, noise: Array) -> Array:
    """Return a few fixed projections, (..., n, 3), by which rows, (..., n, p), can be recognised later."""
    directions = fixed_normals((centred.shape[-1], 3), 0, centred)
    return centred @ (directions * (noise**-0.5)[..., None])


def is_recognised(rows: Array, model: Gaussian, known: Array) -> Array:
    """Tell which rows, (..., n), have one of the `known` fingerprints, (..., m, 3)."""
    xp = namespace(rows)
    found = fingerprints(as_type(rows, model.mean) - model.mean[..., None, :], model.noise)
    # Both the centring and the projection are rounded.
    size = rows.shape[-1] + xp.sum(model.excess, axis=-1) + xp.sum(model.mean**2 / (100 * model.noise), axis=-1)
    tolerance = 100 * epsilon(found) * xp.sqrt(size)[..., None, None]
    ordered = gather(known.mT, xp.argsort(known[..., 0], axis=-1)[..., None, :])
    following = count_below(found[..., 0], ordered[..., 0, :])[..., None, :]
    before, after = (xp.abs(found.mT - gather(ordered, at)) <= tolerance for at in (following - 1, following))
    return xp.all(before, axis=-2) | xp.all(after, axis=-2)

"""The units in which the whole spectrum is transferred: a variance for each feature, chosen by held-out rows."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive.folds import Folds, times
from pss._adaptive.noise_levels import Features
from pss._backend.arrays import Array, epsilon, namespace, on_cpu
from pss._backend.constants import table
from pss._backend.memory import block_entries
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused
from pss._input.scatter import Source
from pss._linalg.masks import as_count, as_type, filled, first, gather, join
from pss._linalg.small import finite_or_zero, inverse_root, resolved, safe_eigh
from pss._steps.options import Options

_WEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0)
_PRIOR_FLOOR = 1e-3
_MOST_REMOVED = 16
_FEW_ROWS = 4
_STANDARD_ERRORS = 2.5
_CAP, _CAP_SPREAD, _GAUSSIAN_KURTOSIS = 2.0, 20.0, 3.0


class Units(NamedTuple):
    """The variances of each fold's training rows, and then of all rows."""

    variances: Array  # (..., F + 1, p)
    gain: Array  # (...): the log-likelihood of a held-out row that the backgrounds' variances added


@fused
def choose_units(
    target: Source, features: Features, folds: Folds, scored: Array, backgrounds: list[Features], options: Options
) -> Units:
    """Choose on the variances, take the leading directions out in those units, and choose again on what is left."""
    xp, divisor = namespace(scored), target.n - options.center
    squares = xp.where(features.live, features.variances * divisor, 0.0)
    related = [_related(features, y) for y in backgrounds]
    priors = _priors([y.variances for y in backgrounds], backgrounds, related, scored)
    kept = folds.kept_variances(squares, folds.removed_squares, divisor)
    cap = _cap(features, folds)
    first_units = xp.minimum(
        _best(kept, _mean_squares(folds.held, scored), scored, priors, features)[0][..., -1, :], cap
    )

    vectors, root = _leading(features, backgrounds, related, first_units), xp.sqrt(first_units)[..., None]
    into, back = vectors / root, vectors * root
    image = target.scatter_times(into)
    squares = xp.maximum(squares - xp.sum((2 * image - back @ (into.mT @ image)) * back, axis=-1), 0.0)

    def residuals(rows: Array) -> Array:
        explained = times(times(rows, into), -back.mT)
        explained += rows
        return explained

    removed_squares = xp.sum(residuals(folds.removed) ** 2, axis=-2)
    leverage = xp.sum(vectors * vectors, axis=-1)
    n = features.law.n[..., None]
    correction = n / (n - xp.sum(leverage, axis=-1, keepdims=True)) / xp.maximum(1 - leverage, 0.1)
    kept = folds.kept_variances(squares, removed_squares, divisor) * correction[..., None, :]
    priors = _priors([y.residuals for y in backgrounds], backgrounds, related, scored)
    variances, gain = _best(
        kept, _mean_squares(residuals(folds.held), scored) * correction[..., None, :], scored, priors, features
    )
    # No held-out row can speak for a feature that has never moved. By the rule of succession it will, once in n + 2.
    least = xp.where(features.live, 0.0, features.mean(features.variances) / (n + 2))
    return Units(xp.maximum(xp.minimum(variances, cap[..., None, :]), least[..., None, :]), gain)


def kurtosis_of(features: Features, folds: Folds) -> Array:
    """Return each feature's fourth moment over its squared variance, (..., p), from the rows in the folds."""
    xp = namespace(folds.rows)
    squares = folds.squares / features.variances[..., None, None, :]
    squares *= squares
    total = xp.sum(folds.weights, axis=(-2, -1))[..., None]
    return xp.sum(folds.weights[..., None, :] @ squares, axis=(-3, -2)) / total


def _cap(features: Features, folds: Folds) -> Array:
    """Bound each variance by what its own rows allow: shrinking must not swamp a small, steady feature."""
    xp = namespace(folds.rows)
    # A feature that is active in few rows has few effective ones, and no bound.
    effective = features.law.n[..., None] / xp.maximum(kurtosis_of(features, folds), 1.0)
    slack = _CAP_SPREAD / xp.maximum(effective - _GAUSSIAN_KURTOSIS, 0.5)
    return xp.where(features.live, _CAP * xp.exp(slack) * features.variances, xp.inf)


def _related(target: Features, background: Features) -> Array:
    """Tell, (..., 1), whether the log variances of the two go together beyond chance. If not, it has no part here."""
    xp = namespace(target.variances)
    own, theirs = (logs - target.mean(logs) for logs in (xp.log(target.variances), xp.log(background.variances)))
    chance = xp.sqrt(target.mean(own * own) * target.mean(theirs * theirs) / target.law.p[..., None])
    return target.mean(own * theirs) > _STANDARD_ERRORS * chance + 100 * epsilon(chance)


def _priors(variances: list[Array], backgrounds: list[Features], related: list[Array], like: Array) -> Array:
    """Return the patterns to shrink toward, (..., S, p or 1): flat, then each background's to the powers 1/2 and 1."""
    if not backgrounds:
        return filled(1.0, (1, 1), like)
    xp, patterns = namespace(like), []
    for values, features, counts in zip(variances, backgrounds, related, strict=True):
        patterns.append(_pattern(values, features.mean(xp.log(values)), features.live, counts)[..., None, :])
    if len(patterns) > 1:
        patterns.append(xp.exp(sum(map(xp.log, patterns)) / len(patterns)))
    stacked = join(patterns, axis=-2)
    return join([xp.ones_like(patterns[0]), xp.sqrt(stacked), stacked], axis=-2)


@pointwise
def _pattern(variances: Array, mean_log: Array, live: Array, related: Array) -> Array:
    xp = namespace(variances)
    return xp.where(related, xp.where(live, variances * xp.exp(-mean_log), 0.0) + _PRIOR_FLOOR, 1.0)


def _mean_squares(held: Array, scored: Array) -> Array:
    """Return each fold's part, (..., F, p), in the held-out rows' mean square."""
    return (scored[..., None, :] @ (held * held))[..., 0, :]


def _best(kept: Array, squares: Array, scored: Array, priors: Array, features: Features) -> tuple[Array, Array]:
    """Return the shrunk variances with the best diagonal Gaussian likelihood, and their gain over a flat prior."""
    xp, weights, shares = namespace(kept), table(np.array, kept, _WEIGHTS), features.shares[..., None, :, None]
    own, priors = kept[..., None, :, :], priors[..., None, :]
    shifts = (own / priors) @ shares * priors - own  # (..., S, F + 1, p)
    sizes, over_features = xp.sum(scored, axis=-1)[..., None, None, :], shares[..., None, :, :]

    def losses_for(some: Array) -> Array:
        grid = own[..., None, :-1, :] + some[:, None, None] * shifts[..., None, :-1, :]
        fitted = ((squares[..., None, None, :, :] / grid) @ over_features)[..., 0]
        return xp.sum(fitted + sizes * (xp.log(grid) @ over_features)[..., 0], axis=-1)

    at_once = math.prod(shifts.shape) * len(_WEIGHTS) <= block_entries(kept) or not on_cpu(kept)
    losses = losses_for(weights) if at_once else join([losses_for(weights[i : i + 1]) for i in range(len(_WEIGHTS))])
    # With a handful of rows, the folds cannot see how little a variance is known.
    allowed = weights >= 1 - features.law.n[..., None, None] / _FEW_ROWS
    losses = xp.reshape(xp.where(allowed & xp.isfinite(losses), losses, 1e30), (*losses.shape[:-2], -1))
    best = xp.argmin(losses, axis=-1, keepdims=True)
    shift = gather(xp.moveaxis(shifts, -3, -1), (best // len(_WEIGHTS))[..., None, None, :])[..., 0]
    gain = (xp.min(losses[..., : len(_WEIGHTS)], axis=-1) - xp.min(losses, axis=-1)) * (features.law.p / 2)
    return kept + gather(weights, best % len(_WEIGHTS))[..., None] * shift, gain


def _leading(target: Features, backgrounds: list[Features], related: list[Array], units: Array) -> Array:
    """Return the leading directions of all data sets stacked in `units`, as many as the target has spikes."""
    xp, parts = namespace(units), []
    shares = [1.0, *(as_type(counts, units) / len(backgrounds) for counts in related)]
    for features, share in zip([target, *backgrounds], shares, strict=True):
        parts.append(
            features.loadings * xp.sqrt(share / (units * features.mean(features.variances / units)))[..., None]
        )
    stacked = finite_or_zero(join(parts))
    values, turn = safe_eigh(stacked.mT @ stacked)
    k = min(_MOST_REMOVED, stacked.shape[-1])
    most = xp.minimum(target.law.n, target.law.p) / 4
    kept = first(xp.minimum(target.spikes, as_count(most)), k) & resolved(values[..., :k])
    return stacked @ (turn[..., :k] * inverse_root(values[..., :k], kept)[..., None, :])

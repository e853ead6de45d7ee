"""Step 2: the target's units, a variance for each feature that is moderated toward a prior by held-out likelihood."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.features import Features, Pattern, fences
from pss._adaptive.folds import Folds
from pss._backend.arrays import Array, namespace, on_cpu
from pss._backend.constants import positions, table
from pss._backend.linalg import minus_product
from pss._backend.memory import block_entries
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes
from pss._linalg.columns import column_squares, finite_or_zero
from pss._linalg.masks import as_count, as_type, first, gather, join, keep_columns


class Units(NamedTuple):
    """The units, (..., F + 1, p), that each fold's training rows would give, and then all rows."""

    own: Array  # the backgrounds have one part in these alone: to speak for a feature that is stuck in the target
    borrowed: list[Array]  # one for each pattern, whose variances may also be the prior


class _Prior(NamedTuple):
    """The backgrounds' variances b at one stage, and the powers s of them that may serve as the prior."""

    variances: Array
    sound: Array
    powers: tuple[float, ...]


class _Candidates(NamedTuple):
    """The units max(start + w step, floor) for any weight w, on the axes (..., s, F + 1, p)."""

    start: Array
    step: Array
    floor: Array


class _Trials(NamedTuple):
    """Candidates, and how well each predicts the held-out rows."""

    candidates: _Candidates
    loss: Array  # (..., s, w)

    def best(self, borrow: bool) -> Array:
        """Return the best candidate, (..., F + 1, p). Only the first power, 0, borrows nothing."""
        xp = namespace(self.loss)
        allowed = slice(None if borrow else 1)
        start, step, floor = (part[..., allowed, :, :] for part in self.candidates)
        loss = self.loss[..., allowed, :]
        best = xp.argmin(xp.reshape(loss, (*loss.shape[:-2], -1)), axis=-1, keepdims=True)
        w = gather(table(np.array, loss, constants.PRIOR_WEIGHTS), best % loss.shape[-1])
        is_best_power = positions(loss.shape[-2], best) == best // loss.shape[-1]
        units = xp.maximum(start + w[..., None, None] * step, floor)
        units = xp.sum(xp.where(is_best_power[..., None, None], units, 0.0), axis=-3)
        return xp.where(xp.isfinite(units) & (units > 0), units, 1.0)


@fused
def choose_units(folds: Folds, features: Features, kurtosis: Array, patterns: list[Pattern], rows: int) -> Units:
    """Moderate the variances once as they are, and again with the leading directions in those units taken out.

    The first of the `patterns`, if there is any, is that of all backgrounds together. The target has so many `rows`.
    """
    xp = namespace(folds.rows)
    steady = features.often_active(kurtosis)
    most_removed = max(3, (rows + 1) // constants.ROWS_FOR_EACH_REMOVED)

    def second_stage(first_stage: _Trials, pattern: Pattern | None, borrow: bool) -> Array:
        units = first_stage.best(borrow)[..., -1, :]
        standardised = folds.rows * (units**-0.5)[..., None, :]
        leading = _leading_directions(standardised, units, folds, features, pattern if borrow else None, most_removed)
        residuals = minus_product(standardised, standardised @ leading, leading.mT)
        variances, held = folds.variances(residuals, folds.unexplained / units)
        leverage = xp.minimum(column_squares(leading.mT), constants.MOST_LEVERAGE)
        to_data = (units / (1 - leverage))[..., None, :]
        powers = constants.PRIOR_POWERS if borrow else ()
        prior = None if pattern is None else _Prior(pattern.residuals, pattern.sound, powers)
        return _trials(variances * to_data, held * to_data, folds, features, steady, prior).best(borrow)

    variances, held = folds.variances(folds.rows, folds.unexplained)
    priors: list[_Prior | None] = [_Prior(one.variances, one.sound, constants.PRIOR_POWERS) for one in patterns]
    first_stages = [_trials(variances, held, folds, features, steady, prior) for prior in priors or [None]]
    return Units(
        own=second_stage(first_stages[0], patterns[0] if patterns else None, borrow=False),
        borrowed=[second_stage(stage, one, borrow=True) for stage, one in zip(first_stages, patterns, strict=False)],
    )


def _leading_directions(
    rows: Array, units: Array, folds: Folds, features: Features, pattern: Pattern | None, most: int
) -> Array:
    """Return the leading directions, (..., p, k), of the standardised target stacked on the backgrounds' loadings."""
    xp = namespace(rows)
    n, p = features.law.n, features.law.p
    loadings = None
    if pattern is not None:
        # The background gets the target's size, and has no say in a feature that is out of line.
        line = fences(units, pattern.variances, features.live & pattern.sound)
        usable = pattern.sound & ~line.low
        size = features.mean(xp.where(usable, pattern.variances / units, 0.0))
        loadings = (
            pattern.loadings.mT
            * xp.where(usable, (folds.freedom[..., -1, :] / (size * units)) ** 0.5, 0.0)[..., None, :]
        )
        loadings = finite_or_zero(loadings)
    _, vectors = principal_axes(rows, min(constants.MOST_REMOVED, most), above=loadings)
    wanted = xp.maximum((n + 1) / constants.ROWS_FOR_EACH_REMOVED, 3.0)
    # Most of the rows' directions, and of the features', must be left.
    removed = xp.minimum(wanted, xp.minimum(n / 2, p / 4))
    return keep_columns(vectors, first(as_count(removed), vectors.shape[-1]))


def _trials(
    variances: Array, held: Array, folds: Folds, features: Features, steady: Array, prior: _Prior | None
) -> _Trials:
    """Try every candidate. `variances` is (..., F + 1, p), and `held` has the held-out sums of squares, (..., F, p)."""
    candidates = _candidates(variances, features, steady, prior)
    return _Trials(candidates, _held_out_losses(candidates, held, folds, features))


def _candidates(variances: Array, features: Features, steady: Array, prior: _Prior | None) -> _Candidates:
    """Return (1 - w) v + w m b^s for each power s, with the exceptions for features that are out of line."""
    xp = namespace(variances)
    v = xp.where(features.live, variances[..., -1, :], 0.0)
    plausible, fixed = _plausible_variances(v, features, prior)
    powers_of_b = [xp.ones_like(v), *([] if prior is None else [prior.variances**s for s in prior.powers])]
    b_s = join([one[..., None, :] for one in powers_of_b], axis=-2)

    # A feature that is out of line with b^s keeps its variance, and has no part in m. But a small variance is
    # believed only if it is steady, as that of cash is.
    line = fences(plausible[..., None, :], b_s, features.live[..., None, :])
    moderated = ~((line.low & steady[..., None, :]) | line.high | fixed[..., None, :])
    counted = as_type(moderated, v)
    m = xp.sum(counted * v[..., None, :] / b_s, axis=-1) / xp.maximum(xp.sum(counted, axis=-1), 1.0)
    priors = m[..., None] * b_s

    # For a feature that is seldom active the prior has at least the say of one row, which leaves it room to move.
    # So it has for any feature if it comes from a background, which has seen how far that feature can move.
    from_background = (positions(len(powers_of_b), v) > 0)[:, None]
    needs_room = moderated & (from_background | ~steady[..., None, :])
    room = xp.where(needs_room, priors * features.say_of_one_row(xp.ones_like(v))[..., None, :], 0.0)
    least_own = xp.maximum(constants.LEAST_OWN_SHARE * variances, (v / (features.law.n[..., None] + 1))[..., None, :])

    in_each_fold = variances[..., None, :, :]
    return _Candidates(
        start=xp.where(moderated[..., None, :], in_each_fold, plausible[..., None, None, :]),
        step=xp.where(moderated[..., None, :], priors[..., None, :] - in_each_fold, 0.0),
        floor=xp.maximum(least_own[..., None, :, :], room[..., None, :]),
    )


def _plausible_variances(v: Array, features: Features, prior: _Prior | None) -> tuple[Array, Array]:
    """Return the variances with a guess for each feature that never moves or is stuck, and the mask of those."""
    xp = namespace(v)
    plausible = xp.where(features.live, v, features.never_moved())
    if prior is None:
        return plausible, ~features.live
    # A feature that is far quieter than its background suggests is taken to be stuck, and to move again.
    line = fences(v, prior.variances, features.live & prior.sound)
    stuck = line.low & prior.sound
    return xp.maximum(xp.where(stuck, line.median * prior.variances, 0.0), plausible), ~features.live | stuck


def _held_out_losses(candidates: _Candidates, held: Array, folds: Folds, features: Features) -> Array:
    """Return twice the negative log-likelihood, (..., s, w), of the held-out rows under a diagonal Gaussian."""
    xp = namespace(held)
    start, step, floor = (part[..., None, :-1, :] for part in candidates)
    sizes = xp.sum(folds.weights, axis=-1)[..., None, None, :, None]
    live = as_type(features.live, held)[..., None, None, :, None]

    def losses(w: Array) -> Array:
        units = xp.maximum(start + w[..., None, :, None, None] * step, floor)
        return xp.sum(sizes * (xp.log(units) @ live) + (held[..., None, None, :, :] / units) @ live, axis=(-2, -1))

    weights = table(np.array, held, constants.PRIOR_WEIGHTS)
    count = len(constants.PRIOR_WEIGHTS)
    # On a CPU, a grid that outgrows the cache is faster one weight at a time.
    at_once = count if math.prod(step.shape[-4:]) * count <= block_entries(step) // 8 or not on_cpu(step) else 1
    loss = join([losses(weights[..., i : i + at_once]) for i in range(0, count, at_once)])
    # Folds cannot see how variances drift, so of two weights that predict about as well, the larger is safer.
    preference = constants.PRIOR_PREFERENCE * features.law.p[..., None, None] * weights
    loss = loss / folds.row_weight[..., None] - preference
    return xp.where(xp.isfinite(loss), loss, xp.inf)

"""Step 2: the target's units, a variance for each feature that is moderated toward a prior by held-out likelihood."""

import math
from typing import NamedTuple

import numpy as np

from pss._adaptive import constants
from pss._adaptive.features import Features, Pattern, fences
from pss._adaptive.folds import Folds
from pss._backend.arrays import Array, namespace, on_cpu
from pss._backend.constants import positions, table
from pss._backend.memory import block_entries
from pss._backend.tracing import fused
from pss._eigen.small import principal_axes
from pss._linalg.columns import column_squares, finite_or_zero
from pss._linalg.masks import as_count, as_type, first, gather, join, keep_columns


class Units(NamedTuple):
    """The units, (..., F + 1, p), that each fold's training rows would give, and then all rows."""

    own: Array  # the backgrounds have one part in these alone: to speak for a feature that is stuck in the target
    borrowed: list[Array]  # one for each pattern, whose variances may also be the prior


@fused
def choose_units(folds: Folds, features: Features, kurtosis: Array, patterns: list[Pattern]) -> Units:
    """Moderate the variances once as they are, and again with the leading directions in those units taken out.

    The first of the `patterns`, if there is any, is that of all backgrounds together.
    """
    xp, steady = namespace(folds.rows), features.law.n[..., None] > constants.FEWEST_ACTIVE * kurtosis

    def on_residuals(first_stage: _Trials, pattern: Pattern | None, borrow: bool) -> Array:
        units = first_stage.best(borrow)[..., -1, :]
        standardised = folds.rows / xp.sqrt(units)[..., None, :]
        leading = _leading_directions(standardised, units, folds, features, pattern if borrow else None)
        residuals = standardised - (standardised @ leading) @ leading.mT
        variances, held = folds.variances(residuals, folds.unexplained / units)
        leverage = xp.minimum(column_squares(leading.mT), constants.MOST_LEVERAGE)
        to_data, prior = (units / (1 - leverage))[..., None, :], _Prior.of(pattern, "residuals", borrow)
        return _trials(variances * to_data, held * to_data, folds, features, steady, prior).best(borrow)

    variances, held = folds.variances(folds.rows, folds.unexplained)
    given: list[Pattern | None] = [*patterns] or [None]
    trials = [_trials(variances, held, folds, features, steady, _Prior.of(one, "variances", True)) for one in given]
    return Units(
        own=on_residuals(trials[0], given[0], borrow=False),
        borrowed=[on_residuals(stage, one, borrow=True) for stage, one in zip(trials, patterns, strict=False)],
    )


def _leading_directions(rows: Array, units: Array, folds: Folds, features: Features, pattern: Pattern | None) -> Array:
    """Return the leading directions, (..., p, k), of the standardised target stacked on the backgrounds' loadings."""
    xp, law = namespace(rows), features.law
    stacked = rows / xp.sqrt(folds.freedom[..., -1:, :])
    if pattern is not None:
        # The background gets the target's size, and has no say in a feature that is out of line.
        line = fences(units, pattern.variances, features.live & pattern.sound)
        usable = pattern.sound & ~line.low
        size = features.mean(xp.where(usable, pattern.variances / units, 0.0))
        loadings = pattern.loadings.mT * xp.where(usable, (size * units) ** -0.5, 0.0)[..., None, :]
        stacked = join([stacked, finite_or_zero(loadings)], axis=-2)
    vectors = principal_axes(stacked, constants.MOST_REMOVED)[1]
    wanted = xp.maximum((law.n + 1) / constants.ROWS_FOR_EACH_REMOVED, 3.0)
    # Most of the rows' directions, and of the features', must be left.
    return keep_columns(
        vectors, first(as_count(xp.minimum(wanted, xp.minimum(law.n / 2, law.p / 4))), vectors.shape[-1])
    )


class _Prior(NamedTuple):
    """The backgrounds' variances at one stage, and the powers of them that may serve as the prior."""

    variances: Array
    sound: Array
    powers: tuple[float, ...]

    @classmethod
    def of(cls, pattern: Pattern | None, stage: str, borrow: bool) -> "_Prior | None":
        if pattern is None:
            return None
        return cls(getattr(pattern, stage), pattern.sound, constants.PRIOR_POWERS if borrow else ())


class _Trials(NamedTuple):
    """Candidates for the units, max(start + w step, floor), on the axes (..., reference, F + 1, p)."""

    start: Array
    step: Array
    floor: Array
    loss: Array  # (..., reference, w)

    def best(self, borrow: bool) -> Array:
        """Return the best candidate, (..., F + 1, p). Only the first reference, a flat one, borrows nothing."""
        xp, allowed = namespace(self.loss), slice(None if borrow else 1)
        start, step, floor = (part[..., allowed, :, :] for part in (self.start, self.step, self.floor))
        loss, weights = self.loss[..., allowed, :], table(np.array, self.loss, constants.PRIOR_WEIGHTS)
        best = xp.argmin(xp.reshape(loss, (*loss.shape[:-2], -1)), axis=-1, keepdims=True)
        units = xp.maximum(start + gather(weights, best % loss.shape[-1])[..., None, None] * step, floor)
        chosen = positions(loss.shape[-2], best) == best // loss.shape[-1]
        units = xp.sum(xp.where(chosen[..., None, None], units, 0.0), axis=-3)
        return xp.where(xp.isfinite(units) & (units > 0), units, 1.0)


def _trials(
    variances: Array, held: Array, folds: Folds, features: Features, steady: Array, prior: _Prior | None
) -> _Trials:
    """Return ``(1 - w) variances + w level reference`` for each w and reference, and how well each predicts `held`.

    `variances` is (..., F + 1, p), and `held` has the held-out rows' sums of squares, (..., F, p).
    """
    xp, live, n = namespace(variances), features.live, features.law.n[..., None]
    whole = xp.where(live, variances[..., -1, :], 0.0)
    plausible = xp.where(live, whole, features.never_moved())
    references, fixed = [xp.ones_like(whole)], ~live
    if prior is not None:
        # A feature that is far quieter than its background suggests is taken to be stuck, and to move again.
        line = fences(whole, prior.variances, live & prior.sound)
        stuck = line.low & prior.sound
        plausible, fixed = xp.maximum(xp.where(stuck, line.median * prior.variances, 0.0), plausible), fixed | stuck
        references += [prior.variances**power for power in prior.powers]

    # A feature that is out of line with a reference keeps its variance, and has no part in the others'. But a small
    # variance is believed only if it is steady, as that of cash is.
    reference = join([one[..., None, :] for one in references], axis=-2)
    line = fences(plausible[..., None, :], reference, live[..., None, :])
    moderated = ~((line.low & steady[..., None, :]) | line.high | fixed[..., None, :])
    counted = as_type(moderated, whole)
    level = xp.sum(counted * whole[..., None, :] / reference, axis=-1) / xp.maximum(xp.sum(counted, axis=-1), 1.0)
    targets = level[..., None] * reference

    moderated, own = moderated[..., None, :], variances[..., None, :, :]
    start = xp.where(moderated, own, plausible[..., None, None, :])
    step = xp.where(moderated, targets[..., None, :] - own, 0.0)
    floor = xp.maximum(constants.LEAST_OWN_SHARE * variances, (whole / (n + 1))[..., None, :])
    # For a feature that is seldom active the prior has at least the say of one row, which leaves it room to move.
    # So it has for any feature if it comes from a background, which has seen how far that feature can move.
    informed = (positions(len(references), whole) > 0)[:, None, None]
    room = xp.where(
        moderated & (informed | ~steady[..., None, None, :]), (targets / (n[..., None] + 1))[..., None, :], 0.0
    )
    floor = xp.maximum(floor[..., None, :, :], room)

    sizes = xp.sum(folds.weights, axis=-1)[..., None, None, :, None]
    in_use = as_type(live, whole)[..., None, None, :, None]

    def losses(some: Array) -> Array:
        trial = start[..., None, :-1, :] + some[..., None, :, None, None] * step[..., None, :-1, :]
        trial = xp.maximum(trial, floor[..., None, :-1, :])
        return xp.sum(sizes * (xp.log(trial) @ in_use) + (held[..., None, None, :, :] / trial) @ in_use, axis=(-2, -1))

    # On a CPU, a grid that outgrows the cache is faster one weight at a time.
    weights, count = table(np.array, whole, constants.PRIOR_WEIGHTS), len(constants.PRIOR_WEIGHTS)
    at_once = count if math.prod(step.shape[-3:]) * count <= block_entries(step) // 8 or not on_cpu(step) else 1
    loss = join([losses(weights[..., i : i + at_once]) for i in range(0, count, at_once)])
    # Folds cannot see how variances drift, so of two weights that predict about as well, the larger is safer.
    loss = loss - constants.PRIOR_PREFERENCE * features.law.p[..., None, None] * weights
    return _Trials(start, step, floor, xp.where(xp.isfinite(loss), loss, xp.inf))

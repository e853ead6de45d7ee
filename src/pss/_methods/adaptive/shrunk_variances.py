"""Step 2: a variance for each feature, shrunk toward a prior with a weight that is chosen by cross-validation."""

import math
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, namespace, on_cpu
from pss._backend.cached import cached_constant, positions
from pss._backend.linalg import minus_product
from pss._backend.memory import block_entries
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import principal_axes
from pss._linalg.columns import column_squares, finite_or_zero
from pss._linalg.masks import as_index, as_type, gather, join, keep_columns, prefix_mask
from pss._methods.adaptive import constants
from pss._methods.adaptive.feature_sample import sample_features
from pss._methods.adaptive.features import FeatureStatistics, VarianceProfile, fences
from pss._methods.adaptive.folds import Folds


class ShrunkVariances(NamedTuple):
    """The shrunk variances, (..., F + 1, p), from each fold's training rows, and then from all rows."""

    own: Array  # these use the backgrounds only for features that are nearly constant in the target
    transferred: list[Array]  # one for each profile, whose variances may also be the prior


class _Prior(NamedTuple):
    """The backgrounds' variances b at one stage, and the powers s of them that may serve as the prior."""

    variances: Array
    reliable: Array
    powers: tuple[float, ...]


class _Candidates(NamedTuple):
    """The variances max(start + w step, floor) for any weight w, on the axes (..., s, F + 1, p)."""

    start: Array
    step: Array
    floor: Array


class _ScoredCandidates(NamedTuple):
    """Candidates, and how well each predicts the held-out rows."""

    candidates: _Candidates
    loss: Array  # (..., s, w)

    def best(self, use_background: bool) -> Array:
        """Return the best candidate, (..., F + 1, p). The first power, 0, does not use the background."""
        xp = namespace(self.loss)
        allowed = slice(None if use_background else 1)
        start, step, floor = (part[..., allowed, :, :] for part in self.candidates)
        loss = self.loss[..., allowed, :]
        best = xp.argmin(xp.reshape(loss, (*loss.shape[:-2], -1)), axis=-1, keepdims=True)
        w = gather(cached_constant(np.array, loss, constants.PRIOR_WEIGHTS), best % loss.shape[-1])
        is_best_power = positions(loss.shape[-2], best) == best // loss.shape[-1]
        shrunk = xp.maximum(start + w[..., None, None] * step, floor)
        shrunk = xp.sum(xp.where(is_best_power[..., None, None], shrunk, 0.0), axis=-3)
        return xp.where(xp.isfinite(shrunk) & (shrunk > 0), shrunk, 1.0)


@jit_on_jax
def shrink_variances(
    folds: Folds, features: FeatureStatistics, kurtosis: Array, profiles: list[VarianceProfile], rows: int
) -> ShrunkVariances:
    """Shrink the total variances, standardise by them, remove the leading directions, and shrink the residuals.

    The first of the `profiles`, if there is any, is that of all backgrounds together. The target has so many `rows`.
    """
    xp = namespace(folds.rows)
    well_estimated = features.is_well_estimated(kurtosis)
    max_removed = max(3, (rows + 1) // constants.ROWS_FOR_EACH_REMOVED)

    def second_stage(first_stage: _ScoredCandidates, profile: VarianceProfile | None, use_background: bool) -> Array:
        shrunk = first_stage.best(use_background)[..., -1, :]
        standardised = folds.rows * (shrunk**-0.5)[..., None, :]
        leading = _leading_directions(
            standardised, shrunk, folds, features, profile if use_background else None, max_removed
        )
        residuals = minus_product(standardised, standardised @ leading, leading.mT)
        variances, held_out_sums = folds.variances(residuals, folds.unexplained / shrunk)
        leverage = xp.minimum(column_squares(leading.mT), constants.MAX_LEVERAGE)
        to_data = (shrunk / (1 - leverage))[..., None, :]
        powers = constants.PRIOR_POWERS if use_background else ()
        prior = None if profile is None else _Prior(profile.residuals, profile.reliable, powers)
        return _score_candidates(
            variances * to_data, held_out_sums * to_data, folds, features, well_estimated, prior
        ).best(use_background)

    variances, held_out_sums = folds.variances(folds.rows, folds.unexplained)
    priors: list[_Prior | None] = [_Prior(one.variances, one.reliable, constants.PRIOR_POWERS) for one in profiles]
    first_stages = [
        _score_candidates(variances, held_out_sums, folds, features, well_estimated, prior)
        for prior in priors or [None]
    ]
    return ShrunkVariances(
        own=second_stage(first_stages[0], profiles[0] if profiles else None, use_background=False),
        transferred=[
            second_stage(stage, one, use_background=True) for stage, one in zip(first_stages, profiles, strict=False)
        ],
    )


def _leading_directions(
    rows: Array,
    shrunk: Array,
    folds: Folds,
    features: FeatureStatistics,
    profile: VarianceProfile | None,
    max_directions: int,
) -> Array:
    """Return the leading directions, (..., p, k), of the standardised target stacked on the backgrounds' loadings."""
    xp = namespace(rows)
    n, p = features.noise_model.n, features.noise_model.p
    loadings = None
    if profile is not None:
        # Scale the background to the target's size, and ignore it for features whose variance ratio is an outlier.
        limits = fences(shrunk, profile.variances, features.varies & profile.reliable)
        usable = profile.reliable & ~limits.low
        size = features.mean(xp.where(usable, profile.variances / shrunk, 0.0))
        loadings = (
            profile.loadings.mT * xp.where(usable, (folds.dof[..., -1, :] / (size * shrunk)) ** 0.5, 0.0)[..., None, :]
        )
        loadings = finite_or_zero(loadings)
    _, vectors = principal_axes(rows, min(constants.MAX_REMOVED, max_directions), top=loadings)
    wanted = xp.maximum((n + 1) / constants.ROWS_FOR_EACH_REMOVED, 3.0)
    # Most of the rows' directions, and of the features', must be left.
    removed = xp.minimum(wanted, xp.minimum(n / 2, p / 4))
    return keep_columns(vectors, prefix_mask(as_index(removed), vectors.shape[-1]))


def _score_candidates(
    variances: Array,
    held_out_sums: Array,
    folds: Folds,
    features: FeatureStatistics,
    well_estimated: Array,
    prior: _Prior | None,
) -> _ScoredCandidates:
    """Score every candidate, given `variances`, (..., F + 1, p), and held-out sums of squares, (..., F, p)."""
    candidates = _candidates(variances, features, well_estimated, prior)
    return _ScoredCandidates(candidates, _held_out_losses(candidates, held_out_sums, folds, features))


def _candidates(
    variances: Array, features: FeatureStatistics, well_estimated: Array, prior: _Prior | None
) -> _Candidates:
    """Return (1 - w) v + w m b^s for each power s, with the exceptions for features with outlying variances."""
    xp = namespace(variances)
    v = xp.where(features.varies, variances[..., -1, :], 0.0)
    plausible, replaced = _plausible_variances(v, features, prior)
    powers_of_b = [xp.ones_like(v), *([] if prior is None else [prior.variances**s for s in prior.powers])]
    b_s = join([one[..., None, :] for one in powers_of_b], axis=-2)

    # A feature whose ratio to b^s is an outlier keeps its variance, and is left out of m. But a small variance is kept
    # only if it is well estimated, as that of a risk-free asset is.
    limits = fences(plausible[..., None, :], b_s, features.varies[..., None, :])
    moderated = ~((limits.low & well_estimated[..., None, :]) | limits.high | replaced[..., None, :])
    counted = as_type(moderated, v)
    m = xp.sum(counted * v[..., None, :] / b_s, axis=-1) / xp.maximum(xp.sum(counted, axis=-1), 1.0)
    priors = m[..., None] * b_s

    # A feature that is constant in most rows is shrunk to the prior with a weight of at least one observation. So is
    # any feature if the prior comes from a background, which shows how much that feature can vary.
    from_background = (positions(len(powers_of_b), v) > 0)[:, None]
    needs_pseudocount = moderated & (from_background | ~well_estimated[..., None, :])
    pseudocount = xp.where(needs_pseudocount, priors * features.prior_pseudocount(xp.ones_like(v))[..., None, :], 0.0)
    own_floor = xp.maximum(
        constants.MIN_OWN_FRACTION * variances, (v / (features.noise_model.n[..., None] + 1))[..., None, :]
    )

    in_each_fold = variances[..., None, :, :]
    return _Candidates(
        start=xp.where(moderated[..., None, :], in_each_fold, plausible[..., None, None, :]),
        step=xp.where(moderated[..., None, :], priors[..., None, :] - in_each_fold, 0.0),
        floor=xp.maximum(own_floor[..., None, :, :], pseudocount[..., None, :]),
    )


def _plausible_variances(v: Array, features: FeatureStatistics, prior: _Prior | None) -> tuple[Array, Array]:
    """Return the variances, with a substitute for each constant or nearly constant feature, and the mask of those."""
    xp = namespace(v)
    plausible = xp.where(features.varies, v, features.variance_if_constant())
    if prior is None:
        return plausible, ~features.varies
    # A feature that varies far less than its background predicts is taken to be a stuck sensor, which will vary again.
    limits = fences(v, prior.variances, features.varies & prior.reliable)
    stuck = limits.low & prior.reliable
    return xp.maximum(xp.where(stuck, limits.median * prior.variances, 0.0), plausible), ~features.varies | stuck


def _held_out_losses(candidates: _Candidates, held_out_sums: Array, folds: Folds, features: FeatureStatistics) -> Array:
    """Return twice the negative log-likelihood, (..., s, w), of the held-out rows under a diagonal Gaussian."""
    xp = namespace(held_out_sums)

    def largest_terms() -> Array:
        smallest = xp.maximum(candidates.start[..., 0, :-1, :], candidates.floor[..., 0, :-1, :])
        return xp.where(features.varies, xp.sum(held_out_sums / smallest, axis=-2), 0.0)

    sample = sample_features(held_out_sums.shape[-1], largest_terms)
    start, step, floor = (sample.take(part[..., :-1, :], 3)[..., None, :, :] for part in candidates)
    sums = sample.take(held_out_sums, 2)[..., None, None, :, :]
    sizes = xp.sum(folds.weights, axis=-1)[..., None, None, :, None]
    varies = sample.weighted(as_type(sample.take(features.varies, 1), sums), 1)[..., None, None, :, None]

    def losses(w: Array) -> Array:
        shrunk = xp.maximum(start + w[..., None, :, None, None] * step, floor)
        return xp.sum(sizes * (xp.log(shrunk) @ varies) + (sums / shrunk) @ varies, axis=(-2, -1))

    weights = cached_constant(np.array, held_out_sums, constants.PRIOR_WEIGHTS)
    count = len(constants.PRIOR_WEIGHTS)
    # On a CPU, a grid that outgrows the cache is faster one weight at a time.
    at_once = count if math.prod(step.shape[-4:]) * count <= block_entries(step) // 8 or not on_cpu(step) else 1
    loss = join([losses(weights[..., i : i + at_once]) for i in range(0, count, at_once)])
    # Cross-validation cannot detect drift over time, so of two weights that predict about equally well, the larger is
    # safer.
    preference = constants.PRIOR_PREFERENCE * features.noise_model.p[..., None, None] * weights
    loss = loss / folds.row_weight[..., None] - preference
    return xp.where(xp.isfinite(loss), loss, xp.inf)

"""Impute missing values, so that the sample covariance is close to that of complete rows.

A missing value gets its conditional mean under a ridge model of the stacked rows, which is refitted a few times. Each
row is left out of its own model, since with more features than rows the model would otherwise reproduce the row's
current imputations. Conditional means have too little variance, so each column's observed residuals are then inflated
to compensate.
"""

from dataclasses import replace
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, has_values, namespace, smallest_normal
from pss._backend.linalg import outer_gram
from pss._backend.random import fixed_normals
from pss._backend.tracing import jit_on_jax
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._input.labels import abbreviate
from pss._input.options import Options
from pss._input.rows import Rows
from pss._linalg.columns import above_rounding, inverse_root
from pss._linalg.masks import as_type, full, join, sum_of

_ROUNDS = 3
_MIN_OBSERVED = 0.25  # below this observed fraction, random draws supply the rest of a column's variance
_SOLVER_STEPS = 12
_RIDGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001)


class _StandardisedSet(NamedTuple):
    """A data set in standard units, (..., n, p)."""

    rows: Array  # with the current imputations
    observed: Array  # 1 for an entry that is known, and 0 for a missing value or an absent row
    fractions: Array  # (..., n, 1): the rows' weights, which sum to 1


def impute_missing(
    sources: list[DataSet], wanted: list[bool], options: Options, without_target: bool = False
) -> list[DataSet]:
    """Impute the missing values of the `wanted` data sets, if the options say so. The others only inform the model.

    The first data set is the target. With `without_target`, the others are imputed without it where possible. A
    background that was imputed from the target's rows would predict them too well in cross-validation.
    """
    if options.missing == "refuse":
        return sources
    xp = namespace(sources[0].like)
    tables = {i: rows for i, source in enumerate(sources) if (rows := source.all_rows()) is not None}
    incomplete = [i for i, rows in tables.items() if wanted[i] and _may_have_missing(rows)]
    if not incomplete:
        return sources
    imputed, observed = _impute_jointly(tables, options)
    for i in incomplete:
        if observed[i].ndim == 2 and has_values(observed[i]) and not bool(xp.any(observed[i] > 0)):
            raise ValueError(f"{tables[i].name} has only missing values. Check how it was read and selected.")
    seen = sum_of(observed.values()) > 0
    if seen.ndim == 2 and has_values(seen) and not bool(xp.all(seen)):
        labels, empty = sources[0].labels, [j for j in range(seen.shape[-1]) if not bool(seen[0, j])]
        names = abbreviate(empty if labels is None else [labels.names[j] for j in empty])
        raise ValueError(
            f"{tables[incomplete[0]].name} has no value in the columns {names}, nor has any other data set. Drop them."
        )
    if without_target and 0 in tables and incomplete != [0]:
        own, _ = _impute_jointly({i: rows for i, rows in tables.items() if i}, options)
        imputed |= {i: xp.where(observed[i] >= _MIN_OBSERVED, own[i], imputed[i]) for i in own}
    return [
        replace(tables[i], data=imputed[i], observed=observed[i]) if i in incomplete else x
        for i, x in enumerate(sources)
    ]


def _impute_jointly(tables: dict[int, Rows], options: Options) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return each set's rows, imputed under one joint model, and each column's observed fraction, (..., 1, p)."""
    data = [rows.take(None) for rows in tables.values()]
    xp, like = namespace(data[0]), next(iter(tables.values())).like
    weights = [full(1.0, (x.n, 1), like) if x.row_scale is None else x.row_scale**2 for x in tables.values()]
    sets, origins, deviations, observed = _standardise(data, weights, options.center)
    noise = fixed_normals((sum(x.shape[-2] for x in data), data[0].shape[-1]), options.seed, like)
    for _ in range(_ROUNDS):
        sets = _update_imputations(sets, options.center)
    # A value that cannot be imputed stays NaN, so that only its own member of a batch fails.
    fillable = [(sum_of(observed) > 0) & xp.any(fractions > 0, axis=-1, keepdims=True) for fractions in observed]
    parts = zip(data, _restore_variance(sets, noise, options.center), origins, deviations, fillable, strict=True)
    whole = [
        xp.where(xp.isnan(given), xp.where(seen, origin + rows * deviation, xp.nan), given) + extra * deviation
        for given, (rows, extra), origin, deviation, seen in parts
    ]
    return dict(zip(tables, whole, strict=True)), dict(zip(tables, observed, strict=True))


def _may_have_missing(rows: Rows) -> bool:
    xp = namespace(rows.like)
    sums = rows.as_given().column_squares()
    return not has_values(sums) or bool(xp.any(xp.isnan(sums)))


@jit_on_jax
def _standardise(
    data: list[Array], weights: list[Array], center: bool
) -> tuple[list[_StandardisedSet], list[Array], list[Array], list[Array]]:
    """Return the sets, with each one's means, standard deviations and observed fractions: all (..., 1, p)."""
    xp = namespace(data[0])
    tiny = smallest_normal(data[0]) / epsilon(data[0])
    is_observed = [xp.isfinite(x) & (w > 0) for x, w in zip(data, weights, strict=True)]
    fractions = [w / xp.maximum(xp.sum(w, axis=-2, keepdims=True), tiny) for w in weights]
    masses = [s.mT @ as_type(k, s) for s, k in zip(fractions, is_observed, strict=True)]
    totals = [s.mT @ xp.where(k, x, 0.0) for s, k, x in zip(fractions, is_observed, data, strict=True)]
    mass = xp.maximum(sum_of(masses), tiny)
    origins = [
        xp.where(m > 0, t / xp.maximum(m, tiny), sum_of(totals) / mass) * float(center)
        for m, t in zip(masses, totals, strict=True)
    ]
    rows = [xp.where(k, x - origin, 0.0) for k, x, origin in zip(is_observed, data, origins, strict=True)]
    squares = [s.mT @ (x * x) for s, x in zip(fractions, rows, strict=True)]
    # Model each set's variances as a level of its own times a profile over the columns that all sets have in common.
    levels = [xp.ones_like(mass[..., :1])] * len(data)
    for _ in range(3):
        profile = sum_of(s / level for s, level in zip(squares, levels, strict=True)) / mass
        varying = [m * as_type(profile > tiny, m) for m in masses]
        ratios = [xp.sum(s / xp.maximum(profile, tiny), axis=-1, keepdims=True) for s in squares]
        levels = [
            xp.maximum(r / xp.maximum(xp.sum(m, axis=-1, keepdims=True), tiny), 1e-12)
            for r, m in zip(ratios, varying, strict=True)
        ]
    deviations = [xp.sqrt(profile * level) for level in levels]
    parts = zip(rows, deviations, is_observed, fractions, strict=True)
    sets = [
        _StandardisedSet(x * inverse_root(deviation**2, deviation**2 > tiny), as_type(k, x), s)
        for x, deviation, k, s in parts
    ]
    return sets, origins, deviations, masses


class _RidgeModel(NamedTuple):
    """The ridge times the precision of the model that leaves each row out, ``I - V diag(damping) V' + boost g g'``."""

    vectors: Array  # (..., p, k)
    damping: Array  # (..., 1, k)
    images: Array  # (..., N, p): each row's g
    boosts: Array  # (..., N, 1)
    residuals: Array  # (..., N, p): each row under its own matrix
    diagonals: Array  # (..., N, p)

    def times(self, rows: Array) -> Array:
        own = self.boosts * namespace(rows).vecdot(self.images, rows)[..., None] * self.images
        return rows - (rows @ self.vectors * self.damping) @ self.vectors.mT + own


def _fit_joint_model(sets: list[_StandardisedSet], center: bool) -> tuple[_RidgeModel, Array, list[slice]]:
    """Return the model of the stacked rows, the mask of their missing values, and where each set's rows lie."""
    xp, sizes = namespace(sets[0].rows), [part.rows.shape[-2] for part in sets]
    rows = join([part.rows - part.fractions.mT @ part.rows * float(center) for part in sets], axis=-2)
    observed, fractions = (join([getattr(part, name) for part in sets], axis=-2) for name in ("observed", "fractions"))
    model = _best_model(rows, observed, fractions / len(sets), 1 / xp.maximum(1 - fractions * float(center), 0.1))
    return model, 1 - observed, [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sets))]


@jit_on_jax
def _update_imputations(sets: list[_StandardisedSet], center: bool) -> list[_StandardisedSet]:
    model, is_missing, cuts = _fit_joint_model(sets, center)
    change = _solve_for_missing(model, -model.residuals, is_missing)
    return [part._replace(rows=part.rows + change[..., cut, :]) for part, cut in zip(sets, cuts, strict=True)]


@jit_on_jax
def _restore_variance(sets: list[_StandardisedSet], noise: Array, center: bool) -> list[tuple[Array, Array]]:
    """Return each set's rows, imputed once more, and the term to add to them to restore their variance."""
    xp, (model, is_missing, cuts) = namespace(noise), _fit_joint_model(sets, center)
    # A draw with the precision as its covariance moves the missing values by a draw from their conditional
    # distribution.
    draws = noise - (noise @ model.vectors * (1 - xp.sqrt(1 - model.damping))) @ model.vectors.mT
    residual_variance = xp.sum((1 - is_missing) * model.residuals**2 / model.diagonals, axis=-2, keepdims=True)
    residual_variance = residual_variance / xp.maximum(xp.sum(1 - is_missing, axis=-2, keepdims=True), 1.0)
    perturbations, extras = [], []
    for part, cut in zip(sets, cuts, strict=True):
        absent = part.fractions.mT @ (1 - part.observed)
        perturbations.append(
            draws[..., cut, :] * xp.sqrt(residual_variance * xp.maximum(1 - (1 - absent) / _MIN_OBSERVED, 0.0))
        )
        errors, fraction = (
            part.observed * (model.residuals / model.diagonals)[..., cut, :],
            xp.maximum(1 - absent, _MIN_OBSERVED),
        )
        extras.append((errors - part.fractions.mT @ errors * float(center)) * (fraction**-0.5 - 1))
    change = _solve_for_missing(model, join(perturbations, axis=-2) - model.residuals, is_missing)
    return [(part.rows + change[..., cut, :], extra) for part, cut, extra in zip(sets, cuts, extras, strict=True)]


def _best_model(rows: Array, observed: Array, weights: Array, leverage: Array) -> _RidgeModel:
    """Choose the ridge under which the observed entries are best predicted from the rest of their row."""
    xp, scaled = namespace(rows), rows * namespace(rows).sqrt(weights)
    wide = rows.shape[-2] < rows.shape[-1]
    values, vectors = safe_eigh(outer_gram(scaled if wide else scaled.mT))
    if wide:
        vectors = scaled.mT @ (vectors * inverse_root(values, above_rounding(values))[..., None, :])
    values, scores, squares = values[..., None, :], rows @ vectors, vectors * vectors
    floor = 100 * epsilon(rows) * (1 + values[..., :1])

    def model(ridge: Array) -> _RidgeModel:
        damping = values / (values + ridge)
        images = rows - (scores * damping) @ vectors.mT
        removed = weights * leverage / ridge
        left = xp.maximum(1 - removed * xp.vecdot(images, rows)[..., None], floor / 100)
        diagonals = xp.maximum(1 - damping @ squares.mT, floor / 100) + removed / left * images**2
        return _RidgeModel(vectors, damping, images, removed / left, images / left, diagonals)

    best, best_loss = floor, floor + xp.inf
    for candidate in _RIDGES:
        ridge = xp.maximum(floor, candidate)
        trial = model(ridge)
        errors = weights.mT @ (observed * (trial.residuals / trial.diagonals) ** 2)
        loss = xp.sum(xp.log(errors + epsilon(rows)), axis=-1, keepdims=True)
        best, best_loss = xp.where(loss < best_loss, ridge, best), xp.minimum(loss, best_loss)
    return model(best)


def _solve_for_missing(model: _RidgeModel, right: Array, is_missing: Array) -> Array:
    """Solve every row's system on its own missing values at once, by preconditioned conjugate gradients."""
    xp, scale, tiny = namespace(right), is_missing / model.diagonals, smallest_normal(right) ** 0.5
    solution, direction = 0 * right, right * scale
    size = xp.vecdot(right, direction)[..., None]
    for _ in range(_SOLVER_STEPS):
        image = model.times(direction)
        step = size / xp.maximum(xp.vecdot(direction, image)[..., None], tiny)
        solution, right = solution + step * direction, right - step * image
        previous, size = size, xp.vecdot(right, right * scale)[..., None]
        direction = right * scale + size / xp.maximum(previous, tiny) * direction
    return solution

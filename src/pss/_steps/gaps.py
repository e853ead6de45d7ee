"""Complete data sets that have gaps, so that their sample covariance is about what whole rows would have given.

A gap gets its conditional mean under a ridge model of the stacked rows, refitted a few times. Each row is left
out of its own model: with more features than rows, that would otherwise hand back what the row was filled with.
Conditional means vary too little, so each column's observed residuals are then enlarged to make up for the others.
"""

from dataclasses import replace
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, has_values, namespace, smallest
from pss._backend.linalg import outer_gram
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused
from pss._eigen.small import safe_eigh
from pss._input.dataset import DataSet
from pss._input.labels import some
from pss._input.rows import Rows
from pss._linalg.columns import inverse_root, resolved
from pss._linalg.masks import added, as_type, filled, join
from pss._settings.options import Options

_ROUNDS = 3
_LEAST_OBSERVED = 0.25  # a column with a smaller share observed gets the rest of its variance from random draws
_SOLVER_STEPS = 12
_RIDGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001)


class _Set(NamedTuple):
    """A data set in standard units, (..., n, p)."""

    rows: Array  # with its gaps filled so far
    observed: Array  # 1 for an entry that is known, and 0 for a gap or an absent row
    shares: Array  # (..., n, 1): the rows' weights, which sum to 1


def completed(sources: list[DataSet], wanted: list[bool], options: Options, apart: bool = False) -> list[DataSet]:
    """Fill the gaps of the `wanted` data sets, if the options ask for that. The others only inform the model.

    The first is the target. With `apart`, the others are filled without it wherever they can be: a background that has
    learnt from the target's rows would seem to predict them better than it does.
    """
    if options.missing == "refuse":
        return sources
    xp = namespace(sources[0].like)
    tables = {i: rows for i, source in enumerate(sources) if (rows := source.all_rows()) is not None}
    gapped = [i for i, rows in tables.items() if wanted[i] and _may_have_gaps(rows)]
    if not gapped:
        return sources
    filled_rows, observed = _filled_together(tables, options)
    for i in gapped:
        if observed[i].ndim == 2 and has_values(observed[i]) and not bool(xp.any(observed[i] > 0)):
            raise ValueError(f"{tables[i].name} has no value at all, only gaps. Check how it was read and selected.")
    seen = added(observed.values()) > 0
    if seen.ndim == 2 and has_values(seen) and not bool(xp.all(seen)):
        labels, empty = sources[0].labels, [j for j in range(seen.shape[-1]) if not bool(seen[0, j])]
        names = some(empty if labels is None else [labels.names[j] for j in empty])
        raise ValueError(
            f"{tables[gapped[0]].name} has no value in the columns {names}, nor has any other set of rows. Drop them."
        )
    if apart and 0 in tables and gapped != [0]:
        own, _ = _filled_together({i: rows for i, rows in tables.items() if i}, options)
        filled_rows |= {i: xp.where(observed[i] >= _LEAST_OBSERVED, own[i], filled_rows[i]) for i in own}
    return [
        replace(tables[i], data=filled_rows[i], observed=observed[i]) if i in gapped else x
        for i, x in enumerate(sources)
    ]


def _filled_together(tables: dict[int, Rows], options: Options) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return each set's rows, filled under one model of them all, and each column's observed share, (..., 1, p)."""
    data = [rows.take(None) for rows in tables.values()]
    xp, like = namespace(data[0]), next(iter(tables.values())).like
    weights = [filled(1.0, (x.n, 1), like) if x.row_scale is None else x.row_scale**2 for x in tables.values()]
    sets, origins, units, observed = _standardised(data, weights, options.center)
    noise = fixed_normals((sum(x.shape[-2] for x in data), data[0].shape[-1]), options.seed, like)
    for _ in range(_ROUNDS):
        sets = _refilled(sets, options.center)
    # What nothing is known of stays NaN, so that a member of a batch fails by itself.
    fillable = [(added(observed) > 0) & xp.any(shares > 0, axis=-1, keepdims=True) for shares in observed]
    parts = zip(data, _with_spread(sets, noise, options.center), origins, units, fillable, strict=True)
    whole = [
        xp.where(xp.isnan(given), xp.where(seen, origin + rows * unit, xp.nan), given) + extra * unit
        for given, (rows, extra), origin, unit, seen in parts
    ]
    return dict(zip(tables, whole, strict=True)), dict(zip(tables, observed, strict=True))


def _may_have_gaps(rows: Rows) -> bool:
    xp = namespace(rows.like)
    sums = rows.as_given().column_squares()
    return not has_values(sums) or bool(xp.any(xp.isnan(sums)))


@fused
def _standardised(
    data: list[Array], weights: list[Array], center: bool
) -> tuple[list[_Set], list[Array], list[Array], list[Array]]:
    """Return the sets, with each one's origin, units and observed shares: all (..., 1, p)."""
    xp = namespace(data[0])
    tiny = smallest(data[0]) / epsilon(data[0])
    known = [xp.isfinite(x) & (w > 0) for x, w in zip(data, weights, strict=True)]
    shares = [w / xp.maximum(xp.sum(w, axis=-2, keepdims=True), tiny) for w in weights]
    masses = [s.mT @ as_type(k, s) for s, k in zip(shares, known, strict=True)]
    totals = [s.mT @ xp.where(k, x, 0.0) for s, k, x in zip(shares, known, data, strict=True)]
    mass = xp.maximum(added(masses), tiny)
    origins = [
        xp.where(m > 0, t / xp.maximum(m, tiny), added(totals) / mass) * float(center)
        for m, t in zip(masses, totals, strict=True)
    ]
    rows = [xp.where(k, x - origin, 0.0) for k, x, origin in zip(known, data, origins, strict=True)]
    squares = [s.mT @ (x * x) for s, x in zip(shares, rows, strict=True)]
    # Each set has a level of its own, and they share one pattern over the columns.
    levels = [xp.ones_like(mass[..., :1])] * len(data)
    for _ in range(3):
        pattern = added(s / level for s, level in zip(squares, levels, strict=True)) / mass
        live = [m * as_type(pattern > tiny, m) for m in masses]
        ratios = [xp.sum(s / xp.maximum(pattern, tiny), axis=-1, keepdims=True) for s in squares]
        levels = [
            xp.maximum(r / xp.maximum(xp.sum(m, axis=-1, keepdims=True), tiny), 1e-12)
            for r, m in zip(ratios, live, strict=True)
        ]
    units = [xp.sqrt(pattern * level) for level in levels]
    parts = zip(rows, units, known, shares, strict=True)
    sets = [_Set(x * inverse_root(unit**2, unit**2 > tiny), as_type(k, x), s) for x, unit, k, s in parts]
    return sets, origins, units, masses


class _Model(NamedTuple):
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


def _modelled(sets: list[_Set], center: bool) -> tuple[_Model, Array, list[slice]]:
    """Return the model of the stacked rows, the mask of their gaps, and where each set's rows lie."""
    xp, sizes = namespace(sets[0].rows), [part.rows.shape[-2] for part in sets]
    rows = join([part.rows - part.shares.mT @ part.rows * float(center) for part in sets], axis=-2)
    observed, shares = (join([getattr(part, name) for part in sets], axis=-2) for name in ("observed", "shares"))
    model = _best_model(rows, observed, shares / len(sets), 1 / xp.maximum(1 - shares * float(center), 0.1))
    return model, 1 - observed, [slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sets))]


@fused
def _refilled(sets: list[_Set], center: bool) -> list[_Set]:
    model, gaps, cuts = _modelled(sets, center)
    change = _solved(model, -model.residuals, gaps)
    return [part._replace(rows=part.rows + change[..., cut, :]) for part, cut in zip(sets, cuts, strict=True)]


@fused
def _with_spread(sets: list[_Set], noise: Array, center: bool) -> list[tuple[Array, Array]]:
    """Return each set's rows, filled once more, and what must be added to them to restore their variance."""
    xp, (model, gaps, cuts) = namespace(noise), _modelled(sets, center)
    # A draw with the precision as its covariance moves the gaps by a draw from their conditional law.
    draws = noise - (noise @ model.vectors * (1 - xp.sqrt(1 - model.damping))) @ model.vectors.mT
    energy = xp.sum((1 - gaps) * model.residuals**2 / model.diagonals, axis=-2, keepdims=True)
    energy = energy / xp.maximum(xp.sum(1 - gaps, axis=-2, keepdims=True), 1.0)
    pushes, extras = [], []
    for part, cut in zip(sets, cuts, strict=True):
        absent = part.shares.mT @ (1 - part.observed)
        pushes.append(draws[..., cut, :] * xp.sqrt(energy * xp.maximum(1 - (1 - absent) / _LEAST_OBSERVED, 0.0)))
        errors, share = (
            part.observed * (model.residuals / model.diagonals)[..., cut, :],
            xp.maximum(1 - absent, _LEAST_OBSERVED),
        )
        extras.append((errors - part.shares.mT @ errors * float(center)) * (share**-0.5 - 1))
    change = _solved(model, join(pushes, axis=-2) - model.residuals, gaps)
    return [(part.rows + change[..., cut, :], extra) for part, cut, extra in zip(sets, cuts, extras, strict=True)]


def _best_model(rows: Array, observed: Array, weights: Array, leverage: Array) -> _Model:
    """Choose the ridge under which the observed entries are best predicted from the rest of their row."""
    xp, scaled = namespace(rows), rows * namespace(rows).sqrt(weights)
    wide = rows.shape[-2] < rows.shape[-1]
    values, vectors = safe_eigh(outer_gram(scaled if wide else scaled.mT))
    if wide:
        vectors = scaled.mT @ (vectors * inverse_root(values, resolved(values))[..., None, :])
    values, scores, squares = values[..., None, :], rows @ vectors, vectors * vectors
    floor = 100 * epsilon(rows) * (1 + values[..., :1])

    def model(ridge: Array) -> _Model:
        damping = values / (values + ridge)
        images = rows - (scores * damping) @ vectors.mT
        removed = weights * leverage / ridge
        left = xp.maximum(1 - removed * xp.vecdot(images, rows)[..., None], floor / 100)
        diagonals = xp.maximum(1 - damping @ squares.mT, floor / 100) + removed / left * images**2
        return _Model(vectors, damping, images, removed / left, images / left, diagonals)

    best, least = floor, floor + xp.inf
    for candidate in _RIDGES:
        ridge = xp.maximum(floor, candidate)
        trial = model(ridge)
        errors = weights.mT @ (observed * (trial.residuals / trial.diagonals) ** 2)
        loss = xp.sum(xp.log(errors + epsilon(rows)), axis=-1, keepdims=True)
        best, least = xp.where(loss < least, ridge, best), xp.minimum(loss, least)
    return model(best)


def _solved(model: _Model, right: Array, gaps: Array) -> Array:
    """Solve every row's system on its own gaps at once, by preconditioned conjugate gradients."""
    xp, scale, tiny = namespace(right), gaps / model.diagonals, smallest(right) ** 0.5
    solution, direction = 0 * right, right * scale
    size = xp.vecdot(right, direction)[..., None]
    for _ in range(_SOLVER_STEPS):
        image = model.times(direction)
        step = size / xp.maximum(xp.vecdot(direction, image)[..., None], tiny)
        solution, right = solution + step * direction, right - step * image
        previous, size = size, xp.vecdot(right, right * scale)[..., None]
        direction = right * scale + size / xp.maximum(previous, tiny) * direction
    return solution

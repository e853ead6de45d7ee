"""The target's eigenvectors in some units, and within their span those of each fold's training rows."""

from dataclasses import replace
from typing import NamedTuple

from pss._adaptive.folds import Folds, times
from pss._adaptive.leading import Leading, from_gram, is_small, leading_pairs, widest
from pss._backend.arrays import Array, namespace
from pss._backend.constants import identity, positions
from pss._backend.kernels import falling_eigh
from pss._backend.tracing import fused
from pss._input.rows import Rows
from pss._input.scatter import Source
from pss._linalg.masks import as_type, join
from pss._linalg.small import diagonal_matrix, resolved, safe_eigh
from pss._steps.gram import Gram, gram_of
from pss._steps.options import Options


class Eigenbasis(NamedTuple):
    """The axis of F + 1 runs over each fold's training rows, and then all rows."""

    vectors: Array  # (..., p, r)
    values: Array  # (..., F + 1, r); zero where the rows have no direction
    turns: Array  # (..., F + 1, r, r): the eigenvectors, in the basis `vectors`
    removed: Array  # (..., F, s + 1, r): `Folds.removed` in that basis
    held: Array  # (..., F, s, p): the held-out rows, each in its own fold's units
    along: Array  # (..., F, s, r): those in the basis
    lengths: Array  # (..., F, s): their squared lengths
    log_units: Array  # (..., F, 1): the log determinant of each fold's units
    units: Array  # (..., p): those of all rows


@fused
def decomposed(target: Source, options: Options) -> tuple[Gram, Array, Array]:
    """Return the Gram matrix of a small data set, with all its eigenvalues and eigenvectors."""
    gram = gram_of(target, options)
    return gram, *falling_eigh(gram.matrix)


@fused
def eigenbasis(
    target: Source, units: Array, live: Array, folds: Folds, options: Options, solved: tuple[Gram, Array, Array] | None
) -> Eigenbasis:
    """Decompose the target and its folds. `units` is (..., F + 1, p); `solved` comes from `decomposed`."""
    xp, whole = namespace(units), units[..., -1, :]
    scaled = target.in_units(whole)
    if is_small(target, options):
        values, vectors = from_gram(scaled, *(solved or decomposed(scaled, options)), options)
    else:
        values, vectors = _without_held_out(scaled, folds, whole, options)
    removed = times(folds.removed, vectors * (whole**-0.5)[..., None])
    scatter = diagonal_matrix(values * (target.n - options.center))[..., None, :, :] - removed.mT @ removed
    kept, turns = safe_eigh(scatter / folds.freedom[..., None])
    # The subtraction leaves rounding on the scale of the whole.
    kept = xp.where(resolved(kept, values[..., None, :1]) & (positions(kept.shape[-1], kept) < folds.rank), kept, 0.0)
    held = folds.held * (units[..., :-1, None, :] ** -0.5)
    return Eigenbasis(
        vectors,
        join([kept, values[..., None, :]], axis=-2),
        join([turns, identity(values.shape[-1], values)[None, ...]], axis=-3, core=3),
        removed,
        held,
        times(held, vectors),
        xp.vecdot(held, held),
        xp.log(units[..., :-1, :]) @ as_type(live, units)[..., None],
        whole,
    )


def _without_held_out(target: Source, folds: Folds, units: Array, options: Options) -> Leading:
    """Decompose within the leading span of the training rows, which the one fold has then not shaped."""
    xp = namespace(units)
    if isinstance(target, Rows):
        held = (positions(target.n, units)[:, None] == folds.index) & (folds.weights > 0)
        scale = as_type(~xp.any(held, axis=-1, keepdims=True), units)
        training: Source = replace(target, row_scale=scale if target.row_scale is None else scale * target.row_scale)
    else:
        held = folds.removed[..., 0, :-1, :]
        training = replace(target, products=target.products - held.mT @ held)
    span = leading_pairs(training, widest(target), options).vectors
    values, turn = safe_eigh(target.scatter_along(span) / (target.n - options.center))
    return Leading(xp.where(resolved(values), values, 0.0), span @ turn)

"""The backgrounds' eigenvectors in the target's units, extended until they span the target's rows too."""

from typing import NamedTuple

from pss._adaptive.background import Background
from pss._adaptive.eigenbasis import Eigenbasis
from pss._adaptive.folds import times
from pss._backend.arrays import Array, epsilon, namespace
from pss._backend.kernels import outer_gram
from pss._input.rows import Rows
from pss._linalg.masks import join
from pss._linalg.small import finite_or_zero, inverse_root, orthonormaliser, resolved, safe_eigh
from pss._linalg.spans import Extension, extend, unit_columns

_LEAST_RELEVANCE = 1e-3
_MOST_UNEVEN = 1e3


class BackgroundBasis(NamedTuple):
    """An orthonormal basis of side d that starts with the K eigenvectors. Unless d = p, it is never formed."""

    live: Array  # (..., K): the eigenvectors that are not only rounding
    target: Array  # (..., d, r): the target's eigenvectors in it
    held: Array  # (..., F, s, d): the held-out rows in it
    mixing: Array  # the eigenvectors, (..., p, p), or their coefficients on `rows`
    rows: Array | None = None  # (..., K, p)
    extension: Extension | None = None

    def to_features(self, coordinates: Array, target_vectors: Array) -> Array:
        """Return the vectors, (..., p, k), that have these coordinates."""
        if self.rows is None or self.extension is None:
            return self.mixing @ coordinates
        on_background, on_target = self.extension.expand(coordinates)
        return self.rows.mT @ (self.mixing @ on_background) + target_vectors @ on_target


def background_basis(
    backgrounds: list[Background], units: Array, own: Eigenbasis, scored: Array, center: bool
) -> BackgroundBasis:
    """Decompose the backgrounds, stacked in the target's `units`."""
    xp, p, scales = namespace(units), units.shape[-1], []
    for y in backgrounds:
        # A feature that is all but constant in the target would dwarf the others, and rounding would hide them.
        ratios = y.features.variances / units
        own_units = xp.maximum(units, y.features.variances / (_MOST_UNEVEN * xp.exp(y.features.mean(xp.log(ratios)))))
        weight = 1 / y.features.mean(y.features.variances / own_units)
        weight = weight if len(backgrounds) == 1 else weight * _relevance(y, units, own, scored)
        scales.append(xp.sqrt(weight / (own_units * (y.source.n - center)))[..., None, :])
    factors = [_factor(y, center) for y in backgrounds]
    if sum(p if factor is None else factor.shape[-2] for factor in factors) + own.vectors.shape[-1] >= p:
        matrices = (
            y.source.gram(False)[0] if factor is None else outer_gram(factor.mT)
            for y, factor in zip(backgrounds, factors, strict=True)
        )
        values, vectors = safe_eigh(sum(m * scale * scale.mT for m, scale in zip(matrices, scales, strict=True)))
        live = resolved(values)
        return BackgroundBasis(live, vectors.mT @ own.vectors, times(own.held, vectors), vectors)

    rows = join([factor * scale for factor, scale in zip(factors, scales, strict=True)], axis=-2)
    values, turn = safe_eigh(outer_gram(rows))
    live = values > epsilon(values) ** 0.6 * values[..., :1]
    mixing = turn * inverse_root(values, live)[..., None, :]
    extension = extend(finite_or_zero(mixing.mT @ (rows @ own.vectors)), own.vectors.mT @ own.vectors)
    held = extension.project(times(times(own.held, rows.mT), mixing), own.along, times)
    return BackgroundBasis(live, extension.coordinates, held, mixing, rows, extension)


def _factor(background: Background, center: bool) -> Array | None:
    """Return G, (..., K, p), such that G'G is the scatter matrix, or None if that matrix is itself the smaller."""
    source = background.source
    if background.features.factor is not None:
        return background.features.factor.mT * (source.n - center) ** 0.5
    if not isinstance(source, Rows) or not source.wide:
        return None
    return (
        source.take(None) if source.row_scale is None else join([b for _, b in source.blocks(columns=False)], axis=-2)
    )


def _relevance(background: Background, units: Array, own: Eigenbasis, scored: Array) -> Array:
    """Return, (..., 1), how far the target's variance along a background's leading directions exceeds its mean."""
    xp = namespace(units)
    span = finite_or_zero(unit_columns(background.features.loadings * (units**-0.5)[..., None]))
    along = times(own.held, span @ orthonormaliser(span.mT @ span))
    inside, total = (xp.sum(scored * x, axis=(-2, -1))[..., None] for x in (xp.vecdot(along, along), own.lengths))
    return xp.maximum(inside / total - span.shape[-1] / units.shape[-1], _LEAST_RELEVANCE)

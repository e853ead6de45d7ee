"""A noise level for each feature, shrunk so that white noise is left alone."""

import math
from dataclasses import replace
from typing import NamedTuple

from pss._backend.arrays import Array, epsilon, namespace, smallest
from pss._backend.tracing import fused
from pss._estimate.options import Known, Options
from pss._estimate.spectrum import Gram, Spectrum, gram_of, reduce
from pss._input.sources import Rows, Source
from pss._linalg.masks import as_type, filled, first, keep_columns

_ROUNDS = 3
_RESIDUAL_FLOOR = 0.05
_STANDARD_ERRORS = 3.0


class Whitened(NamedTuple):
    """A data set divided by the root of `levels`, (..., p), whose mean is 1."""

    source: Source
    levels: Array
    gram: Gram | None
    spectrum: Spectrum


def whiten(source: Source, known: Known, options: Options, guides: list[Array] | None = None) -> Whitened:
    """Estimate the levels and decompose in the rescaled units.

    `guides` are the backgrounds' levels when `source` is the target. A given noise level means white noise.
    """
    source, variances, live = _centred(source, options.center)
    xp = namespace(variances)
    p = xp.maximum(xp.sum(as_type(live, variances), axis=-1), 1.0)
    if known.noise is None:
        # A background may be known by its covariance alone, and must give the same answer either way.
        standardised = _rescaled(source, variances)
        kurtosis = standardised.column_means(4)[0] if isinstance(standardised, Rows) and guides else None
        residuals = variances
        for _ in range(_ROUNDS):
            # Residual variances bound the noise from above, so what stands out of unit noise is a true spike,
            # however uneven the real levels are.
            look = reduce(_rescaled(source, residuals), Known(known.rank, 1.0), options, p=p)
            residuals, freedom = _residual_variances(variances, live, residuals, look._replace(mean=None))
        levels = _shrunk_levels(residuals, live, kurtosis, freedom, p[..., None], guides)
    else:
        levels = filled(1.0, variances.shape, variances)
    source = _rescaled(source, levels)
    gram = gram_of(source, options)
    return Whitened(source, levels, gram if guides else None, reduce(source, known, options, gram, p))


def _rescaled(source: Source, levels: Array) -> Source:
    return replace(source, weight=(levels**-0.5)[..., None, :])


def _centred(source: Source, center: bool) -> tuple[Source, Array, Array]:
    """Return the source about its exact mean, its variances, and which features vary at all."""
    xp = namespace(source.like)
    if not isinstance(source, Rows):
        squares = xp.linalg.diagonal(source.gram(center)[0]) / (source.n - center)
        return source, *_usable(squares, squares)
    if not center:
        squares = source.column_means(2)[0]
        return source, *_usable(squares, squares)
    source = source.near_origin(may_read=False)
    offset, squares = source.column_means(1, 2)
    variances = (squares - offset**2) * (source.n / (source.n - 1))
    return replace(source, shift=source.unshifted(offset)[..., None, :]), *_usable(variances, squares)


@fused
def _usable(variances: Array, squares: Array) -> tuple[Array, Array]:
    """Give constant features a typical variance, and keep an overflow visible as NaN."""
    xp = namespace(variances)
    live = variances > xp.maximum(100 * epsilon(squares) * squares, smallest(squares) / epsilon(squares))
    typical = xp.exp(_mean(xp.log(xp.where(live, variances, 1.0)), live))
    return xp.where(xp.isfinite(squares), xp.where(live, variances, typical), xp.nan), live


def _mean(values: Array, live: Array) -> Array:
    xp = namespace(values)
    total = xp.sum(xp.where(live, values, 0.0), axis=-1, keepdims=True)
    return total / xp.maximum(xp.sum(as_type(live, values), axis=-1, keepdims=True), 1.0)


@fused
def _residual_variances(variances: Array, live: Array, units: Array, look: Spectrum) -> tuple[Array, Array]:
    """Return what the spikes of the data in `units` leave of each variance, and its degrees of freedom."""
    xp, width = namespace(variances), look.vectors.shape[-1]
    rank = xp.minimum(look.rank, look.eigenvalues.shape[-1] // 2)
    loadings = keep_columns(look.vectors, first(rank, width)) ** 2
    explained = units * (loadings @ look.eigenvalues[..., :width, None])[..., 0]
    freedom = look.n - as_type(rank, units)[..., None]
    unexplained = xp.maximum(1 - explained / variances, epsilon(variances))
    shares = xp.log(unexplained * (look.n / freedom) / xp.maximum(1 - xp.sum(loadings, axis=-1), 0.1))
    logs = xp.log(variances) + shares
    # A duplicated column is all signal, and would get a level of zero. A column that is mostly signal need not
    # be one, so the floor holds only where the level is low both for its own variance and among the others.
    typical = xp.minimum(xp.log(variances) + _mean(shares, live), _mean(logs, live))
    return xp.exp(xp.maximum(logs, typical + math.log(_RESIDUAL_FLOOR))), freedom


@fused
def _shrunk_levels(
    variances: Array, live: Array, kurtosis: Array, freedom: Array, p: Array, guides: list[Array] | None
) -> Array:
    """Shrink the log residual variances toward a prior, by the ratio of real spread to sampling variance."""
    xp = namespace(variances)
    logs = xp.log(variances) - _mean(xp.log(variances), live)
    sampling = (2.0 + 0 * logs if kurtosis is None else xp.maximum(kurtosis - 1, 2.0)) / freedom
    prior = _guided(logs, live, guides, p) if guides else 0.0
    departure = xp.where(live, logs - prior, 0.0)
    expected = _mean(sampling * (1 + sampling / 2), live)
    spread = xp.maximum(_mean(departure**2, live) - expected * (1 + _STANDARD_ERRORS * xp.sqrt(2 / p)), 0.0)
    levels = xp.exp(prior + departure * spread / (spread + sampling))
    return xp.where(xp.isfinite(variances), levels / _mean(levels, live), xp.nan)


def _guided(logs: Array, live: Array, guides: list[Array], p: Array) -> Array:
    """Regress on the backgrounds' log levels, so that an unrelated pattern gets no say."""
    xp = namespace(logs)
    guide = sum(xp.log(xp.where(xp.isfinite(levels), levels, 1.0)) for levels in guides) / len(guides)
    guide = guide - _mean(guide, live)
    size = xp.maximum(_mean(guide**2, live), epsilon(logs))
    slope = _mean(guide * logs, live) / size
    error = _STANDARD_ERRORS**2 * _mean((logs - slope * guide) ** 2, live) / (p * size)
    return guide * xp.minimum(xp.maximum(slope - error / xp.maximum(slope, epsilon(logs)), 0.0), 1.0)

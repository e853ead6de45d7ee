"""The Gram engine: short rows that have exactly the inner products of the long ones.

The paper's method sees the rows only through their inner products and their spiked coordinates. The other coordinates
of N standard normal rows can be rotated into a lower triangular factor with N columns, whose entries are independent
(Bartlett's decomposition). Tails and autocorrelation act on whole rows, so they commute with that rotation.
"""

import numpy as np

from pss._backend.arrays import Array, namespace
from pss._backend.cached import identity
from pss._backend.random import Streams
from pss._linalg.masks import join, pad
from pss._methods.registry import method_for
from pss.simulate._design import Design, span_of
from pss.simulate._draw import Sample, rows_from_normals, truth_in
from pss.simulate._estimators import BuiltInEstimator, Estimator
from pss.simulate._population import Population


def short_length(design: Design) -> int:
    """Return the number of coordinates in a short row."""
    return min(design.p, span_of(design) + design.n_target + design.n_background)


def draw_short_sample(design: Design, streams: Streams) -> Sample:
    """Draw one replication from each stream. The truth's vectors are in the short coordinates too."""
    xp, span, length = namespace(streams.like), span_of(design), short_length(design)
    axes = xp.broadcast_to(identity(length, streams.like)[:, :span], (streams.count, length, span))
    truth = truth_in(design, axes, streams)
    normals = _short_normals(design.n_target + design.n_background, span, length, design.p, streams)
    target = rows_from_normals(normals[:, : design.n_target, :] + 0, truth.covariance, design, streams)
    background = rows_from_normals(normals[:, design.n_target :, :] + 0, truth.background_covariance, design, streams)
    return Sample(target, background, truth)


def _short_normals(rows: int, span: int, length: int, p: int, streams: Streams) -> Array:
    xp, width = namespace(streams.like), length - span
    chi = streams.chisquare(p - span - np.arange(width)) ** 0.5
    factor = xp.tril(streams.normal(rows, width), k=-1) + pad(identity(width, chi), (rows, width)) * chi[:, None, :]
    return join([streams.normal(rows, span), factor])


def gram_refusal(design: Design | Population, estimators: list[Estimator]) -> str | None:
    """Return why the Gram engine cannot serve a run, or None if it can."""
    if not isinstance(design, Design):
        return "a Population: its short rows represent spikes over white noise"
    for estimator in estimators:
        if not isinstance(estimator, BuiltInEstimator):
            return "a function among the estimators: it draws no rows of p features to give"
        if method_for(estimator.options).reads_rows:
            return f"method={estimator.options.method!r}, which treats the features one by one"
    return None

"""Reduce a data set to its eigenvalues and leading eigenvectors: the first of two steps that depend on p."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, epsilon, has_values, namespace, read_counts
from pss._backend.tracing import fused, padded_width
from pss._input.rows import Rows
from pss._input.scatter import Source
from pss._linalg.masks import as_count, count, filled, first, keep_columns, pick
from pss._linalg.solvers import LARGEST_EXACT, Eigenpairs, Problem, Selection, select_from, solve
from pss._result.status import FAILED, Caution, Status, flag
from pss._steps.eigenvectors import lift_eigenvectors
from pss._steps.failures import refuse_noiseless, refuse_unusable
from pss._steps.gram import Gram, gram_of
from pss._steps.known import Known
from pss._steps.noise_law import NoiseLaw, noise_law
from pss._steps.options import Options
from pss._theory.spikes import bulk_edge

_CONSTANT_SHARE = 0.02

Rule = Callable[[Array, NoiseLaw, Array | None, Array | None], Selection]
"""A method's way from eigenvalues, and perhaps a given rank and noise level, to its spikes."""


class Spectrum(NamedTuple):
    """All that the spiked model uses of one data set. Eigenvalues and levels are in the data's units."""

    eigenvalues: Array  # (..., min(n, p)), falling
    vectors: Array  # (..., p, width), zero past the rank
    rank: Array
    noise: Array
    threshold: Array
    mean: Array  # (..., p)
    status: Array
    cautions: Array
    n: Array  # the degrees of freedom
    p: Array  # the features that count in the aspect ratio


def reduce(
    source: Source,
    known: Known,
    options: Options,
    rule: Rule,
    law: NoiseLaw | None = None,
    solved: tuple[Gram, Array, Array] | None = None,
) -> Spectrum:
    """Return the spectrum of a data set.

    A `law` comes from a caller that has set constant features aside, and `solved` from one that has already
    found the Gram matrix with all its eigenvalues and eigenvectors.
    """
    xp, like, size = namespace(source.like), source.like, min(source.n - options.center, source.p)
    if isinstance(source, Rows) and options.center and source.mean is None:
        source = source.near_origin(may_read=not options.fixed_width)
    gram = gram_of(source, options) if solved is None else solved[0]
    noise_only = noise_law(source, options.center) if law is None else law
    rank, noise = known.beside(gram.unit)
    noise = None if noise is None else noise / gram.unit

    def select(values: Array) -> Selection:
        return rule(values[..., :size], noise_only, rank, noise)

    def width(ranks: Array) -> int:
        return _width(ranks, known, options, size, gram.status, source.name)

    problem = Problem(gram.matrix, select, width, rank is None, noise is None)
    iterative = options.solver == "iterative" or (options.solver == "auto" and size > LARGEST_EXACT)
    if solved is None:
        pairs = solve(problem, iterative, options.seed)
    else:
        pairs = select_from((solved[1], lambda k: solved[2][..., :k]), problem)
    spectrum = _judge(pairs, gram._replace(matrix=None), size, noise_only, noise is None, rank is None)
    if not source.batch and options.reads(spectrum.status):
        status, unusable = read_counts([spectrum.status, gram.status])
        if unusable:
            refuse_unusable(unusable, source)
        if status & FAILED:
            refuse_noiseless(source, known)

    vectors, mean = spectrum.vectors, spectrum.mean
    if isinstance(source, Rows) and source.wide:
        vectors, mean, constant = lift_eigenvectors(
            source, spectrum.eigenvalues, vectors, spectrum.rank, options.center
        )
    else:
        constant = count(xp.linalg.diagonal(gram.matrix) <= 100 * epsilon(like))
    cautions = spectrum.cautions
    if law is None:
        cautions = cautions | flag(constant > int(_CONSTANT_SHARE * source.p), Caution.TARGET_DEAD_FEATURES)
    mean = filled(0.0, (*gram.unit.shape, source.p), like) if mean is None else mean
    return spectrum._replace(vectors=vectors, mean=mean, cautions=cautions)


def no_spikes(p: int, like: Array) -> Spectrum:
    """Return a spectrum that stands in for an absent background: it shares nothing, and lends nothing."""
    one, none = filled(1.0, (), like), as_count(filled(0.0, (), like))
    zeros = filled(0.0, (p, 1), like)
    return Spectrum(one[None], zeros, none, one, one, zeros[:, 0], none, none, one * p, one * p)


def _width(ranks: Array, known: Known, options: Options, size: int, status: Array, name: str) -> int:
    """Return how many eigenvectors to keep: at least one, so that no later step meets an empty matrix."""
    xp = namespace(ranks)
    if isinstance(known.rank, np.ndarray):
        wanted = int(known.rank.max())
    elif has_values(ranks) and not options.fixed_width:
        wanted = min(padded_width(int(xp.max(xp.where(status == 0, ranks, 0))), ranks), options.max_rank or size)
    elif options.max_rank is not None:
        wanted = options.max_rank
    else:
        raise ValueError(
            f"max_rank is needed under tracing (jit, vmap), where the rank of {name} cannot set an array's "
            "shape. Pass max_rank= a little above the largest rank that you expect."
        )
    return max(1, min(wanted, size))


@fused
def _judge(
    pairs: Eigenpairs, gram: Gram, size: int, law: NoiseLaw, estimated_noise: bool, estimated_rank: bool
) -> Spectrum:
    """Find the members that have no noise or too many spikes, and give failed ones harmless values."""
    xp, n, p = namespace(law.p), law.n, law.p
    values, width = xp.maximum(pairs.values[..., :size], 0.0), pairs.vectors.shape[-1]
    rank, noise, threshold = pairs.selection
    rounding = 4 * epsilon(values) * values[..., 0]
    silent = xp.zeros_like(pairs.fell_back) if estimated_rank else pick(values, rank - 1) <= rounding
    if estimated_noise:
        silent = silent | (pick(values, as_count(0.4 * xp.minimum(p, n))) <= rounding) | (noise <= 0)
    status = gram.status | flag(silent & (gram.status == 0), Status.TARGET_NO_NOISE)
    good = status == 0
    kept = xp.where(good, xp.minimum(rank, width), 0)
    coarse = rounding > 0.05 * noise * xp.maximum(p / n, 1.0) ** 0.5
    cautions = flag(pairs.fell_back, Caution.TARGET_FELL_BACK) | flag(good & coarse, Caution.TARGET_COARSE_FLOATS)
    if not estimated_rank:
        weak = (kept > 0) & (pick(values, kept - 1) <= noise * bulk_edge(p / n))
        cautions = cautions | flag(weak, Caution.TARGET_WEAK_SPIKES)
    return Spectrum(
        eigenvalues=values * gram.unit[..., None],
        vectors=keep_columns(pairs.vectors, first(kept, width)),
        rank=kept,
        noise=xp.where(good, noise, 1.0) * gram.unit,
        threshold=threshold * gram.unit,
        mean=gram.mean,
        status=status | flag(good & (rank > width), Status.TARGET_MAX_RANK),
        cautions=cautions,
        n=n,
        p=p,
    )

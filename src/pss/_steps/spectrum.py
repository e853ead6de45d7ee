"""Reduce a data set to its eigenvalues and leading eigenvectors: the first of two steps that depend on p."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import Array, epsilon, has_values, namespace
from pss._backend.pointwise import pointwise
from pss._backend.tracing import fused, padded_width
from pss._input.rows import Rows
from pss._input.scatter import Source
from pss._linalg.masks import as_count, filled, first, keep_columns, pick
from pss._linalg.matrix_free import solve_matrix_free
from pss._linalg.solvers import LARGEST_EXACT, Eigenpairs, Problem, select_from, solve
from pss._result.status import Caution, Status, flag
from pss._steps.eigenvectors import lift_eigenvectors
from pss._steps.gram import Gram, gram_of, gram_operator
from pss._steps.known import Known
from pss._steps.noise_law import NoiseLaw, Rule, noise_law, select
from pss._steps.options import Options
from pss._steps.warning_signs import feature_cautions, wild_row
from pss._theory.spikes import bulk_edge

_SMALLEST_MATRIX_FREE = 400

_near_origin = fused(Rows.near_origin)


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
    longest_row: Array | None = None  # the one that a caution about a wild row means


def reduce(
    source: Source,
    known: Known,
    options: Options,
    rule: Rule,
    law: NoiseLaw | None = None,
    solved: tuple[Gram, Array, Array] | None = None,
) -> Spectrum:
    """Return the spectrum of a data set.

    A `law` comes from a caller that has set constant features aside and looks for warning signs itself, and
    `solved` from one that has already found the Gram matrix with all its eigenvalues and eigenvectors.
    """
    size = min(source.n - options.center, source.p)
    iterative = options.solver == "iterative" or (options.solver == "auto" and size > LARGEST_EXACT)
    matrix_free = iterative and source.sparse and not source.batch and size >= _SMALLEST_MATRIX_FREE and solved is None
    if isinstance(source, Rows) and source.mean is None:
        if matrix_free or source.row_scale is not None:
            source = source.centred(options.center)
        elif options.center:
            source = _near_origin(source, not options.fixed_width)
    if matrix_free and isinstance(source, Rows):
        gram = gram_operator(source, options)
    else:
        gram = gram_of(source, options) if solved is None else solved[0]
    noise_only = noise_law(source, options.center) if law is None else law
    rank, noise = known.beside(gram.unit)
    noise = None if noise is None else noise / gram.unit
    problem = Problem(
        gram.matrix,
        lambda values: select(rule, values[..., :size], noise_only, rank, noise),
        lambda ranks: _width(ranks, known, options, size, gram.status, source.name),
        rank is None,
        noise is None,
    )
    if matrix_free:
        pairs = solve_matrix_free(problem, options.seed, source.name)
    elif solved is None:
        pairs = solve(problem, iterative, options.seed)
    else:
        pairs = select_from((solved[1], lambda k: solved[2][..., :k]), problem)
    spectrum = _judge(pairs, gram._replace(matrix=None), size, noise_only, noise is None, rank is None)
    return _in_features(spectrum, source, gram.diagonal, gram.unit, options, white=law is None)


@fused
def _in_features(
    spectrum: Spectrum, source: Source, diagonal: Array | None, unit: Array, options: Options, white: bool
) -> Spectrum:
    """Lift the eigenvectors, and look for warning signs. `diagonal` is the Gram matrix's, if that was formed."""
    vectors, mean, wide = spectrum.vectors, spectrum.mean, isinstance(source, Rows) and source.wide
    if isinstance(source, Rows) and wide:
        vectors, mean, variances = lift_eigenvectors(
            source, spectrum.eigenvalues, vectors, spectrum.rank, options.center
        )
    lifted = spectrum._replace(
        vectors=vectors, mean=filled(0.0, (*unit.shape, source.p), unit) if mean is None else mean
    )
    if not white:
        return lifted
    if not wide:
        variances = source.column_squares() / source.n if diagonal is None else diagonal * unit[..., None]
    lifted = lifted._replace(cautions=lifted.cautions | feature_cautions(variances, spectrum.noise, spectrum.n))
    if wide and diagonal is not None:
        return with_wild_row(lifted, diagonal, options.center)
    lengths = source.row_squares(mean if options.center and source.mean is None else None)
    return with_wild_row(lifted, lengths, options.center)


@fused
def with_wild_row(spectrum: Spectrum, lengths: Array | None, center: bool) -> Spectrum:
    """Add the caution for a row that dwarfs the others, if the rows' squared lengths are known."""
    if lengths is None:
        return spectrum
    wild, longest = wild_row(lengths, spectrum.n, center)
    return spectrum._replace(cautions=spectrum.cautions | wild, longest_row=longest)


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
        most = xp.max(xp.where(status == 0, ranks, 0)) if ranks.ndim else ranks
        wanted = min(padded_width(int(most), ranks), options.max_rank or size)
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
    weakest = values[..., 0] if estimated_rank else pick(values, rank - 1)
    probes = values[..., 0], pick(values, as_count(0.4 * xp.minimum(p, n))), weakest
    kept, noise, status, cautions = _verdict(
        *probes, rank, noise, width, gram.status, pairs.fell_back, n, p, estimated_noise, estimated_rank
    )
    vectors, unit = keep_columns(pairs.vectors, first(kept, width)), gram.unit
    return Spectrum(
        values * unit[..., None], vectors, kept, noise * unit, threshold * unit, gram.mean, status, cautions, n, p
    )


@pointwise
def _verdict(
    largest: Array,
    middle: Array,
    weakest: Array,
    rank: Array,
    noise: Array,
    width: int,
    status: Array,
    fell_back: Array,
    n: Array,
    p: Array,
    estimated_noise: bool,
    estimated_rank: bool,
) -> tuple[Array, ...]:
    """Return the rank that is kept, the noise level, the status and the cautions."""
    xp, rounding = namespace(largest), 4 * epsilon(largest) * largest
    silent = largest < 0 if estimated_rank else weakest <= rounding
    if estimated_noise:
        silent = silent | (middle <= rounding) | (noise <= 0)
    status = status | flag(silent & (status == 0), Status.TARGET_NO_NOISE)
    good = status == 0
    kept = xp.where(good, xp.minimum(rank, width), 0)
    coarse = rounding > 0.05 * noise * xp.maximum(p / n, 1.0) ** 0.5
    cautions = flag(fell_back, Caution.TARGET_FELL_BACK) | flag(good & coarse, Caution.TARGET_COARSE_FLOATS)
    if not estimated_rank:
        cautions = cautions | flag((kept > 0) & (weakest <= noise * bulk_edge(p / n)), Caution.TARGET_WEAK_SPIKES)
    return kept, xp.where(good, noise, 1.0), status | flag(good & (rank > width), Status.TARGET_MAX_RANK), cautions

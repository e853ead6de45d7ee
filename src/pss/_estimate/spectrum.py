"""Reduce a data set to its eigenvalues and leading eigenvectors: the first of two steps that depend on p."""

from typing import NamedTuple, NoReturn

import numpy as np

from pss._backend.arrays import Array, epsilon, has_values, namespace, place, smallest
from pss._backend.random import fixed_normals
from pss._backend.tracing import fused, padded_width
from pss._estimate.noise import bema0, refit
from pss._estimate.options import Known, Options
from pss._input.checks import refuse_non_finite
from pss._input.sources import Rows, Source
from pss._linalg.masks import as_count, as_type, count, filled, first, join, keep_columns, pick
from pss._linalg.small import identity, inverse_root
from pss._linalg.solvers import LARGEST_EXACT, Eigenpairs, Problem, Selection, solve
from pss._result.status import FAILED, Caution, Status, flag
from pss._theory.spikes import bulk_edge

_DEAD_SHARE = 0.02


class Spectrum(NamedTuple):
    """All that the estimators use of one data set. Eigenvalues and levels are in the data's units."""

    eigenvalues: Array  # (..., min(n, p)), falling
    vectors: Array  # (..., p, width), zero past the rank
    rank: Array
    noise: Array
    threshold: Array
    mean: Array  # (..., p)
    status: Array
    cautions: Array
    n: int  # the degrees of freedom
    p: Array  # the features that count in the aspect ratio


class Gram(NamedTuple):
    """The sample covariance on the smaller side, as ``unit * matrix``."""

    matrix: Array  # its mean eigenvalue is 1; the identity for a member that failed
    unit: Array
    mean: Array
    status: Array


def gram_of(source: Source, options: Options) -> Gram:
    """Return the Gram matrix. Its trace shows NaN and infinity, so the data need no pass of their own."""
    xp = namespace(source.like)
    matrix, mean = source.gram(options.center)
    side = matrix.shape[-1]
    unit, status = _unit_and_status(matrix, source.n - options.center)
    if not stop_on_failure(status, source, options):
        # LAPACK raises for a whole batch if one member is not finite.
        matrix = xp.where((status == 0)[..., None, None], matrix, (source.n - options.center) * identity(side, matrix))
    matrix *= (1 / (unit * (source.n - options.center)))[..., None, None]
    return Gram(matrix, unit, mean, status)


def reduce(source: Source, known: Known, options: Options, gram: Gram | None = None, p: Array = None) -> Spectrum:
    """Return the spectrum of a data set. `gram` is its Gram matrix, if at hand; `p` counts its live features."""
    n, like = source.n - options.center, source.like
    if isinstance(source, Rows) and options.center and source.shift is None:
        source = source.near_origin(may_read=not options.fixed_width)
    gram = gram_of(source, options) if gram is None else gram
    p = filled(float(source.p), gram.unit.shape, like) if p is None else p
    size = min(n, source.p)
    rank, noise = known_arrays(known, gram.unit)
    noise = None if noise is None else noise / gram.unit

    def select(values: Array) -> Selection:
        if options.method == "paper":
            return bema0(values[..., :size], n, source.p, rank, noise)
        return refit(values[..., :size], n, p, rank, noise)

    def width(ranks: Array) -> int:
        return _width(ranks, known, options, size, gram.status, source.name)

    iterative = options.solver == "iterative" or (options.solver == "auto" and size > LARGEST_EXACT)
    pairs = solve(Problem(gram.matrix, select, width, rank is None, noise is None), iterative, options.seed)
    spectrum = _judge(pairs, gram._replace(matrix=None), size, n, p, noise is None, rank is None)._replace(n=n)
    stop_on_failure(spectrum.status, source, options, known)

    if isinstance(source, Rows) and source.wide:
        lifted = source.lift(_coefficients(spectrum._replace(mean=None), options.center))
        vectors, offset, dead = _unpack(lifted, spectrum.status)
        mean = source.unshifted(offset) if options.center else None
        spectrum = spectrum._replace(vectors=vectors, mean=mean)
    else:
        dead = count(namespace(like).linalg.diagonal(gram.matrix) <= 100 * epsilon(like))
    crippled = flag(dead > int(_DEAD_SHARE * source.p), Caution.TARGET_DEAD_FEATURES)
    return spectrum._replace(
        mean=filled(0.0, (*gram.unit.shape, source.p), like) if spectrum.mean is None else spectrum.mean,
        cautions=spectrum.cautions | crippled if options.method == "paper" else spectrum.cautions,
    )


def known_arrays(known: Known, like: Array) -> tuple[Array, Array]:
    """Return the given rank and noise level, where given, with the shape and device of `like`."""
    xp = namespace(like)
    rank, noise = (
        place(np.asarray(x), like) if isinstance(x, np.ndarray | int | float) else x for x in (known.rank, known.noise)
    )
    return (
        None if rank is None else xp.broadcast_to(as_count(rank), like.shape),
        None if noise is None else xp.broadcast_to(as_type(noise, like), like.shape),
    )


def stop_on_failure(status: Array, source: Source, options: Options, known: Known | None = None) -> bool:
    """Raise if a single data set has failed. Return whether it is now certain that none has."""
    if source.batch or options.fixed_width or not has_values(status):
        return False
    if failure := int(status) & FAILED:
        _explain(Status(failure), source, known)
    return True


def _explain(failure: Status, source: Source, known: Known | None) -> NoReturn:
    dtype = source.like.dtype
    if Status.TARGET_NOT_FINITE in failure:
        if isinstance(source, Rows):
            refuse_non_finite(source)
        raise ValueError(f"{source.name} has variances that overflow {dtype}. Rescale the data.")
    if known is None:
        raise ValueError(
            f"{source.name} has no noise and no variance: its columns are constant, or so small that their "
            f"squares underflow {dtype}. Pass data that vary, rescaled if need be."
        )
    if known.noise is not None:
        raise ValueError(f"ranks for {source.name} is {known.rank}, more than the data span. Choose a lower rank.")
    raise ValueError(
        f"{source.name} has no noise: most of its eigenvalues are zero to the precision of {dtype}. Drop constant "
        "columns and repeated rows, use float64 if the spikes dwarf the noise, or give the level in noise=."
        + ("" if known.rank is None else " Check too that its entry in ranks is not more than the data span.")
    )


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
def _unit_and_status(matrix: Array, n: int) -> tuple[Array, Array]:
    xp = namespace(matrix)
    unit = xp.sum(xp.linalg.diagonal(matrix) / (matrix.shape[-1] * n), axis=-1)
    finite = xp.isfinite(unit)
    silent = finite & (unit < smallest(matrix) / epsilon(matrix))
    status = flag(~finite, Status.TARGET_NOT_FINITE) | flag(silent, Status.TARGET_NO_NOISE)
    return xp.where(status == 0, unit, 1.0), status


@fused
def _judge(
    pairs: Eigenpairs, gram: Gram, size: int, n: int, p: Array, estimated_noise: bool, estimated_rank: bool
) -> Spectrum:
    """Find the members that have no noise or too many spikes, and give failed ones harmless values."""
    xp = namespace(p)
    values, width = xp.maximum(pairs.values[..., :size], 0.0), pairs.vectors.shape[-1]
    rank, noise, threshold = pairs.selection
    rounding = 4 * epsilon(values) * values[..., 0]
    silent = xp.zeros_like(pairs.fell_back) if estimated_rank else pick(values, rank - 1) <= rounding
    if estimated_noise:
        silent = silent | (pick(values, as_count(0.4 * xp.minimum(p, float(n)))) <= rounding) | (noise <= 0)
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


@fused
def _coefficients(spectrum: Spectrum, center: bool) -> Array:
    """Return the combinations of rows that give the eigenvectors, the mean, and a random probe."""
    xp = namespace(spectrum.vectors)
    rows, width = spectrum.vectors.shape[-2:]
    scale = inverse_root(spectrum.eigenvalues[..., :width], first(spectrum.rank, width)) / spectrum.n**0.5
    combinations = join([spectrum.vectors * scale[..., None, :], fixed_normals((rows, 1), 0, scale)])
    if center:
        combinations = combinations - xp.mean(combinations, axis=-2, keepdims=True)
    return join([combinations, filled(1 / rows, (rows, 1), scale)])


@fused
def _unpack(lifted: Array, status: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvectors, the mean, and the number of features that the probe finds constant."""
    xp = namespace(lifted)
    probe = xp.abs(lifted[..., -2])
    dead = count(probe <= 100 * epsilon(lifted) * xp.mean(probe, axis=-1, keepdims=True))
    return (
        xp.where(((status & FAILED) == 0)[..., None, None], lifted[..., :-2], 0.0),
        lifted[..., -1] + 0,
        dead,
    )

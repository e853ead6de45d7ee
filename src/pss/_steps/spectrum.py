"""Reduce a data set to its eigenvalues and leading eigenvectors: the first of two steps that depend on p."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, Array, epsilon, has_values, namespace, reads_without_waiting, smallest
from pss._backend.constants import identity
from pss._backend.tracing import fused, padded_width
from pss._eigen.problem import Eigenpairs, Operator, Request, SpikeRule
from pss._eigen.routes import eigenpairs, takes_products
from pss._input.dataset import Multipliable
from pss._input.eigenvectors import in_features, vectors_in_features
from pss._linalg.columns import resolved
from pss._linalg.masks import as_count, filled, first, keep_columns, pick
from pss._result.status import Caution, Status, flag
from pss._settings.known import Known
from pss._settings.options import Options
from pss._steps.noise import NoiseLaw, Rule, noise_law, select, sphericity_statistic
from pss._theory.spikes import bulk_edge


class Spectrum(NamedTuple):
    """All that the spiked model uses of one data set. Eigenvalues and levels are in the data's units."""

    eigenvalues: Array  # (..., min(n, p)), falling
    vectors: Array  # (..., p, width), zero past the rank
    rank: Array
    noise: Array
    threshold: Array
    mean: AnyArray  # (..., p); None until wide data have been lifted
    status: Array
    cautions: Array
    n: Array  # the degrees of freedom
    p: Array  # the features that count in the aspect ratio
    roughness: Array | None = None  # `sphericity_statistic`, if the bulk is known
    longest_row: Array | None = None  # the one that a caution about a wild row means
    heavy_tailed: Array | None = None  # its rows' lengths vary too much, or have been rescaled for that reason


class Gram(NamedTuple):
    """The sample covariance on the smaller side, as ``unit * matrix``."""

    matrix: AnyArray  # its mean eigenvalue is 1; the identity for a member that failed. An `Operator` if never formed
    unit: Array
    mean: Array | None
    status: Array
    diagonal: Array | None = None  # of the sample covariance on that side


class Decomposition(NamedTuple):
    """A spectrum, and what was found on the way to it."""

    spectrum: Spectrum
    data: Multipliable  # as it was multiplied
    law: NoiseLaw
    axes: Array | None  # (..., min(n, p), k): the Gram matrix's eigenvectors, those past the rank too
    diagonal: Array | None  # as in `Gram`
    variances: Array | None  # (..., p): rough ones, where the data are wide


def decompose(
    data: Multipliable,
    known: Known,
    options: Options,
    rule: Rule,
    *,
    law: NoiseLaw | None = None,
    spare: int = 0,
    all_above: float | None = None,
    lift: bool = True,
) -> Decomposition:
    """Find the eigenvalues, count the spikes by a method's `rule`, and lift their eigenvectors to the features.

    A `law` replaces the one that the data's shape implies. With `spare`, so many more axes are kept; and all
    of them are, if the bulk's `sphericity_statistic` may exceed `all_above`. Without `lift`, the spectrum's vectors
    stay on the smaller side.
    """
    size = min(data.n - options.center, data.p)
    law = noise_law(data, options.center) if law is None else law
    request = Request(spare=spare, solver=options.solver, seed=options.seed, name=data.name)
    if takes_products(size, request, data.cheap_products and not data.batch):
        data = data if data.mean is not None else data.centred(options.center)
        gram = gram_operator(data, options)
    else:
        data = data.ready_for_gram(options.center)
        gram = gram_of(data, options)

    rank, noise = known.beside(gram.unit)
    noise = None if noise is None else noise / gram.unit

    def may_be_rough(values: Array, ranks: Array) -> bool:
        flat = _all_flat(values, ranks, law, size, all_above)
        return not (reads_without_waiting(flat) and bool(flat))

    spike_rule = SpikeRule(
        select=lambda values: select(rule, values[..., :size], law, rank, noise),
        width=lambda ranks: min(_width(ranks, gram.status, known, options, data.name), size),
        counts_spikes=rank is None,
        reads_bulk=noise is None,
        wants_all=None if all_above is None else may_be_rough,
    )
    pairs = eigenpairs(gram.matrix, request._replace(rule=spike_rule))
    spectrum = _spectrum_with_status(
        pairs, gram._replace(matrix=None), law, size=size, noise_given=noise is not None, rank_given=rank is not None
    )
    spectrum, variances = _with_lifted_vectors(spectrum, data, options.center) if lift else (spectrum, None)
    return Decomposition(spectrum, data, law, pairs.all_vectors, gram.diagonal, variances)


@fused
def _all_flat(values: Array, ranks: Array, law: NoiseLaw, size: int, most_roughness: float | None) -> Array:
    xp = namespace(values)
    return xp.all(sphericity_statistic(xp.maximum(values[..., :size], 0.0), ranks, law) <= most_roughness)


@fused
def gram_of(data: Multipliable, options: Options) -> Gram:
    """Return the Gram matrix. Its trace shows NaN and infinity, so the data need no pass of their own."""
    xp, divisor = namespace(data.like), data.n - options.center
    matrix, mean = data.gram(options.center)
    diagonal = xp.linalg.diagonal(matrix) / divisor
    unit, status = _unit_and_status(xp.sum(diagonal / diagonal.shape[-1], axis=-1))
    matrix *= (1 / (unit * divisor))[..., None, None]
    sound = status == 0
    if not reads_without_waiting(sound) or not bool(xp.all(sound)):
        # LAPACK raises for a whole batch if one member is not finite.
        matrix = xp.where(sound[..., None, None], matrix, identity(matrix.shape[-1], matrix))
    return Gram(matrix, unit, mean, status, diagonal)


def gram_operator(data: Multipliable, options: Options) -> Gram:
    """Return the Gram matrix of a centred data set as its product with a block of vectors."""
    xp, side, divisor = namespace(data.like), min(data.n, data.p), data.n - options.center
    unit, status = _unit_and_status(xp.sum(data.column_squares(), axis=-1) / (side * divisor))
    sound, scale = (status == 0)[..., None, None], (1 / (unit * divisor))[..., None, None]

    def times(block: Array) -> Array:
        return xp.where(sound, data.gram_times(block.mT).mT * scale, block)

    return Gram(Operator(times, side, data.like), unit, data.mean, status)


def _unit_and_status(mean_eigenvalue: Array) -> tuple[Array, Array]:
    xp = namespace(mean_eigenvalue)
    silent = flag(mean_eigenvalue < smallest(mean_eigenvalue) / epsilon(mean_eigenvalue), Status.TARGET_NO_NOISE)
    status = xp.where(xp.isfinite(mean_eigenvalue), silent, int(Status.TARGET_NOT_FINITE))
    return xp.where(status == 0, mean_eigenvalue, 1.0), status


@fused
def leading_axes(data: Multipliable, width: int, options: Options) -> tuple[Array, Array]:
    """Return leading eigenvalues of the covariance, with their eigenvectors on the smaller side; rough, if large."""
    xp, request = namespace(data.like), Request(width, rough=True, solver=options.solver, seed=options.seed)
    form = gram_operator if takes_products(min(data.n, data.p), request, data.cheap_products) else gram_of
    gram = form(data, options)
    values, vectors, *_ = eigenpairs(gram.matrix, request)
    return xp.maximum(values[..., :width], 0.0) * gram.unit[..., None], vectors


def lifted(data: Multipliable, values: Array, axes: Array, center: bool) -> Array:
    """Return a centred data set's eigenvectors as vectors of features, (..., p, k). Mere rounding becomes zero."""
    return vectors_in_features(data, values, keep_columns(axes, resolved(values[..., : axes.shape[-1]])), center)


def spectrum_entries(n: int, p: int) -> int:
    """Return roughly how many numbers the spectrum of n x p rows takes, with the rows themselves."""
    return 3 * n * p + 3 * min(n, p) ** 2


def no_spikes(p: int, like: Array) -> Spectrum:
    """Return a spectrum that stands in for an absent background: it shares nothing, and lends nothing."""
    one, none = filled(1.0, (), like), as_count(filled(0.0, (), like))
    zeros = filled(0.0, (p, 1), like)
    return Spectrum(
        eigenvalues=one[None],
        vectors=zeros,
        rank=none,
        noise=one,
        threshold=one,
        mean=zeros[:, 0],
        status=none,
        cautions=none,
        n=one * p,
        p=one * p,
    )


def _width(ranks: Array, status: Array, known: Known, options: Options, name: str) -> int:
    """Return how many eigenvectors to keep: at least one, so that no later step meets an empty matrix."""
    xp = namespace(ranks)
    if isinstance(known.rank, np.ndarray):
        return max(1, int(known.rank.max()))
    if has_values(ranks):
        most = xp.max(xp.where(status == 0, ranks, 0)) if ranks.ndim else ranks
        width = padded_width(max(int(most), options.least_width), ranks)
        return min(width, options.max_rank or width)
    if options.max_rank is None:
        raise ValueError(
            f"max_rank is needed under tracing (jit, vmap), where the rank of {name} cannot set an array's "
            "shape. Pass max_rank= a little above the largest rank that you expect."
        )
    return options.max_rank


@fused
def _spectrum_with_status(
    pairs: Eigenpairs, gram: Gram, law: NoiseLaw, *, size: int, noise_given: bool, rank_given: bool
) -> Spectrum:
    """Find the members that have no noise or too many spikes, and give failed ones harmless values."""
    assert pairs.selection is not None
    xp, (rank, noise, threshold) = namespace(law.p), pairs.selection
    values, width = xp.maximum(pairs.values[..., :size], 0.0), pairs.vectors.shape[-1]
    rounding = 4 * epsilon(values) * values[..., 0]

    status, weakest = gram.status, pick(values, rank - 1) if rank_given else None
    if weakest is not None:  # the data must span the rank that was given
        status = status | flag((status == 0) & (weakest <= rounding), Status.TARGET_NO_NOISE)
    if not noise_given:
        middle = pick(values, as_count(0.4 * xp.minimum(law.p, law.n)))
        status = status | flag((status == 0) & ((middle <= rounding) | (noise <= 0)), Status.TARGET_NO_NOISE)
    sound = status == 0
    kept = xp.where(sound, xp.minimum(rank, width), 0)

    coarse = rounding > 0.05 * noise * xp.maximum(law.p / law.n, 1.0) ** 0.5
    cautions = flag(sound & coarse, Caution.TARGET_COARSE_FLOATS)
    if pairs.doubtful is not None:
        cautions = cautions | flag(pairs.doubtful, Caution.TARGET_FELL_BACK)
    if weakest is not None:
        weak = (kept > 0) & (weakest <= noise * bulk_edge(law.p / law.n))
        cautions = cautions | flag(weak, Caution.TARGET_WEAK_SPIKES)
    # An iteration that need not measure the noise leaves zeros for the bulk.
    bulk_known = not noise_given or pairs.doubtful is None
    return Spectrum(
        eigenvalues=values * gram.unit[..., None],
        vectors=keep_columns(pairs.vectors, first(kept, width)),
        rank=kept,
        noise=xp.where(sound, noise, 1.0) * gram.unit,
        threshold=threshold * gram.unit,
        mean=gram.mean,
        status=status | flag(sound & (rank > width), Status.TARGET_MAX_RANK),
        cautions=cautions,
        n=law.n,
        p=law.p,
        roughness=sphericity_statistic(values, rank, law) if bulk_known else None,
    )


@fused
def _with_lifted_vectors(spectrum: Spectrum, data: Multipliable, center: bool) -> tuple[Spectrum, Array | None]:
    vectors, mean, variances = in_features(data, spectrum.eigenvalues, spectrum.vectors, center)
    mean = spectrum.mean if mean is None else mean
    if mean is None:
        mean = filled(0.0, (*spectrum.noise.shape, data.p), spectrum.noise)
    return spectrum._replace(vectors=vectors, mean=mean), variances

"""Reduce a data set to its eigenvalues and leading eigenvectors: the first of two steps that depend on p."""

from typing import NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, Array, epsilon, has_values, known_to_hold, namespace, smallest_normal
from pss._backend.cached import identity
from pss._backend.tracing import jit_on_jax, padded_width
from pss._eigen.request import Eigenpairs, Operator, Request, SpikeRule
from pss._eigen.routes import eigenpairs, takes_products
from pss._input.dataset import Multipliable
from pss._input.eigenvectors import to_feature_space, vectors_to_feature_space
from pss._input.fixed_parameters import FixedParameters
from pss._input.options import Options
from pss._linalg.columns import above_rounding
from pss._linalg.masks import as_index, full, keep_columns, pick, prefix_mask
from pss._result.status import Caution, Status, flag
from pss._steps.noise import NoiseModel, Rule, noise_model_of, select, sphericity_statistic
from pss._theory.spikes import bulk_edge


class Spectrum(NamedTuple):
    """All that the spiked model uses of one data set. Eigenvalues and levels are in the data's units."""

    eigenvalues: Array  # (..., min(n, p)), decreasing
    vectors: Array  # (..., p, width), zero past the rank
    rank: Array
    noise: Array
    threshold: Array
    mean: AnyArray  # (..., p); None until wide data have been lifted
    status: Array
    cautions: Array
    n: Array  # the degrees of freedom
    p: Array  # the number of features that vary
    sphericity: Array | None = None  # `sphericity_statistic`, if the bulk is known
    outlier_row: Array | None = None  # the row that an outlier caution names
    heavy_tailed: Array | None = None  # its rows' lengths vary too much, or have been rescaled for that reason


class Gram(NamedTuple):
    """The sample covariance on the smaller side, as ``unit * matrix``."""

    matrix: AnyArray  # its mean eigenvalue is 1; the identity for a member that failed. An `Operator` if never formed
    unit: Array
    mean: Array | None
    status: Array
    diagonal: Array | None = None  # of the sample covariance on that side


class Decomposition(NamedTuple):
    """A spectrum, with the intermediate results of its computation."""

    spectrum: Spectrum
    data: Multipliable  # as it was multiplied
    noise_model: NoiseModel
    axes: Array | None  # (..., min(n, p), k): the Gram matrix's eigenvectors, those past the rank too
    diagonal: Array | None  # as in `Gram`
    variances: Array | None  # (..., p): randomised estimates, if the data are wide


def decompose(
    data: Multipliable,
    fixed: FixedParameters,
    options: Options,
    rule: Rule,
    *,
    noise_model: NoiseModel | None = None,
    extra: int = 0,
    all_above: float | None = None,
    lift: bool = True,
) -> Decomposition:
    """Find the eigenvalues, count the spikes by a method's `rule`, and lift their eigenvectors to the features.

    A `noise_model` replaces the one that the data's shape implies. With `extra`, so many more axes are kept. All axes
    are kept if the bulk's `sphericity_statistic` may exceed `all_above`. Without `lift`, the spectrum's vectors are
    those of the Gram matrix.
    """
    size = min(data.n - options.center, data.p)
    noise_model = noise_model_of(data, options.center) if noise_model is None else noise_model
    request = Request(extra=extra, solver=options.solver, seed=options.seed, name=data.name)
    if takes_products(size, request, data.cheap_products and not data.batch):
        data = data if data.mean is not None else data.centred(options.center)
        gram = gram_operator(data, options)
    else:
        data = data.ready_for_gram(options.center)
        gram = gram_of(data, options)

    rank, noise = fixed.broadcast_like(gram.unit)
    noise = None if noise is None else noise / gram.unit

    def may_fail_sphericity(values: Array, ranks: Array) -> bool:
        flat = _all_flat(values, ranks, noise_model, size, all_above)
        return not known_to_hold(flat)

    spike_rule = SpikeRule(
        select=lambda values: select(rule, values[..., :size], noise_model, rank, noise),
        width=lambda ranks: min(_width(ranks, gram.status, fixed, options, data.name), size),
        counts_spikes=rank is None,
        reads_bulk=noise is None,
        wants_all=None if all_above is None else may_fail_sphericity,
    )
    pairs = eigenpairs(gram.matrix, request._replace(rule=spike_rule))
    spectrum = _spectrum_with_status(
        pairs,
        gram._replace(matrix=None),
        noise_model,
        size=size,
        noise_given=noise is not None,
        rank_given=rank is not None,
    )
    spectrum, variances = _with_lifted_vectors(spectrum, data, options.center) if lift else (spectrum, None)
    return Decomposition(spectrum, data, noise_model, pairs.all_vectors, gram.diagonal, variances)


@jit_on_jax
def _all_flat(values: Array, ranks: Array, noise_model: NoiseModel, size: int, max_sphericity: float | None) -> Array:
    xp = namespace(values)
    return xp.all(sphericity_statistic(xp.maximum(values[..., :size], 0.0), ranks, noise_model) <= max_sphericity)


@jit_on_jax
def gram_of(data: Multipliable, options: Options) -> Gram:
    """Return the Gram matrix. Its trace shows NaN and infinity, so the data need no pass of their own."""
    xp, divisor = namespace(data.like), data.n - options.center
    matrix, mean = data.gram(options.center)
    diagonal = xp.linalg.diagonal(matrix) / divisor
    unit, status = _unit_and_status(xp.sum(diagonal / diagonal.shape[-1], axis=-1))
    matrix *= (1 / (unit * divisor))[..., None, None]
    succeeded = status == 0
    if not known_to_hold(succeeded):
        # LAPACK raises for a whole batch if one member is not finite.
        matrix = xp.where(succeeded[..., None, None], matrix, identity(matrix.shape[-1], matrix))
    return Gram(matrix, unit, mean, status, diagonal)


def gram_operator(data: Multipliable, options: Options) -> Gram:
    """Return the Gram matrix of a centred data set as its product with a block of vectors."""
    xp, side, divisor = namespace(data.like), min(data.n, data.p), data.n - options.center
    unit, status = _unit_and_status(xp.sum(data.column_squares(), axis=-1) / (side * divisor))
    succeeded, scale = (status == 0)[..., None, None], (1 / (unit * divisor))[..., None, None]

    def times(block: Array) -> Array:
        return xp.where(succeeded, data.gram_times(block.mT).mT * scale, block)

    return Gram(Operator(times, side, data.like), unit, data.mean, status)


def _unit_and_status(mean_eigenvalue: Array) -> tuple[Array, Array]:
    xp = namespace(mean_eigenvalue)
    no_variance = flag(
        mean_eigenvalue < smallest_normal(mean_eigenvalue) / epsilon(mean_eigenvalue), Status.TARGET_NO_NOISE
    )
    status = xp.where(xp.isfinite(mean_eigenvalue), no_variance, int(Status.TARGET_NOT_FINITE))
    return xp.where(status == 0, mean_eigenvalue, 1.0), status


@jit_on_jax
def leading_axes(data: Multipliable, width: int, options: Options) -> tuple[Array, Array]:
    """Return the covariance's leading eigenvalues and the Gram matrix's eigenvectors, approximately if it is large."""
    xp, request = namespace(data.like), Request(width, approximate=True, solver=options.solver, seed=options.seed)
    spec = gram_operator if takes_products(min(data.n, data.p), request, data.cheap_products) else gram_of
    gram = spec(data, options)
    values, vectors, *_ = eigenpairs(gram.matrix, request)
    return xp.maximum(values[..., :width], 0.0) * gram.unit[..., None], vectors


def lift_eigenvectors(data: Multipliable, values: Array, axes: Array, center: bool) -> Array:
    """Return a centred data set's eigenvectors in feature space, (..., p, k). Those of zero eigenvalues are zero."""
    return vectors_to_feature_space(
        data, values, keep_columns(axes, above_rounding(values[..., : axes.shape[-1]])), center
    )


def spectrum_entries(n: int, p: int) -> int:
    """Return roughly how many numbers the spectrum of n x p rows takes, with the rows themselves."""
    return 3 * n * p + 3 * min(n, p) ** 2


def no_spikes(p: int, like: Array) -> Spectrum:
    """Return a spectrum with no spikes, as a placeholder for an absent background."""
    one, none = full(1.0, (), like), as_index(full(0.0, (), like))
    zeros = full(0.0, (p, 1), like)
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


def _width(ranks: Array, status: Array, fixed: FixedParameters, options: Options, name: str) -> int:
    """Return how many eigenvectors to keep: at least one, so that no later step meets an empty matrix."""
    xp = namespace(ranks)
    if isinstance(fixed.rank, np.ndarray):
        return max(1, int(fixed.rank.max()))
    if has_values(ranks):
        largest = xp.max(xp.where(status == 0, ranks, 0)) if ranks.ndim else ranks
        width = padded_width(max(int(largest), options.min_width), ranks)
        return min(width, options.max_rank or width)
    if options.max_rank is None:
        raise ValueError(
            f"max_rank is needed under tracing (jit, vmap), where the rank of {name} cannot set an array's "
            "shape. Pass max_rank= a little above the largest rank that you expect."
        )
    return options.max_rank


@jit_on_jax
def _spectrum_with_status(
    pairs: Eigenpairs, gram: Gram, noise_model: NoiseModel, *, size: int, noise_given: bool, rank_given: bool
) -> Spectrum:
    """Find the members that have no noise or too many spikes, and give failed ones harmless values."""
    assert pairs.selection is not None
    xp, (rank, noise, threshold) = namespace(noise_model.p), pairs.selection
    values, width = xp.maximum(pairs.values[..., :size], 0.0), pairs.vectors.shape[-1]
    rounding = 4 * epsilon(values) * values[..., 0]

    status, weakest = gram.status, pick(values, rank - 1) if rank_given else None
    if weakest is not None:  # the data must span the rank that was given
        status = status | flag((status == 0) & (weakest <= rounding), Status.TARGET_NO_NOISE)
    if not noise_given:
        middle = pick(values, as_index(0.4 * xp.minimum(noise_model.p, noise_model.n)))
        status = status | flag((status == 0) & ((middle <= rounding) | (noise <= 0)), Status.TARGET_NO_NOISE)
    succeeded = status == 0
    kept = xp.where(succeeded, xp.minimum(rank, width), 0)

    coarse = rounding > 0.05 * noise * xp.maximum(noise_model.p / noise_model.n, 1.0) ** 0.5
    cautions = flag(succeeded & coarse, Caution.TARGET_COARSE_FLOATS)
    if pairs.unconverged is not None:
        cautions = cautions | flag(pairs.unconverged, Caution.TARGET_FELL_BACK)
    if weakest is not None:
        weak = (kept > 0) & (weakest <= noise * bulk_edge(noise_model.p / noise_model.n))
        cautions = cautions | flag(weak, Caution.TARGET_WEAK_SPIKES)
    # An iteration that need not measure the noise leaves zeros for the bulk.
    bulk_known = not noise_given or pairs.unconverged is None
    return Spectrum(
        eigenvalues=values * gram.unit[..., None],
        vectors=keep_columns(pairs.vectors, prefix_mask(kept, width)),
        rank=kept,
        noise=xp.where(succeeded, noise, 1.0) * gram.unit,
        threshold=threshold * gram.unit,
        mean=gram.mean,
        status=status | flag(succeeded & (rank > width), Status.TARGET_MAX_RANK),
        cautions=cautions,
        n=noise_model.n,
        p=noise_model.p,
        sphericity=sphericity_statistic(values, rank, noise_model) if bulk_known else None,
    )


@jit_on_jax
def _with_lifted_vectors(spectrum: Spectrum, data: Multipliable, center: bool) -> tuple[Spectrum, Array | None]:
    vectors, mean, variances = to_feature_space(data, spectrum.eigenvalues, spectrum.vectors, center)
    mean = spectrum.mean if mean is None else mean
    if mean is None:
        mean = full(0.0, (*spectrum.noise.shape, data.p), spectrum.noise)
    return spectrum._replace(vectors=vectors, mean=mean), variances

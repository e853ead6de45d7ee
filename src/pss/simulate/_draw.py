"""Draw the true subspaces, and data from them."""

import math
from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import AnyArray, Array, constant, epsilon, namespace
from pss._backend.devices import BackendName, prototype
from pss._backend.memory import require_memory
from pss._backend.precision import full_precision
from pss._backend.random import Streams
from pss._backend.tracing import jit_on_jax, map_arrays, register_pytrees
from pss._eigen.small import polar
from pss._input.option_checks import whole_number
from pss._linalg.masks import full
from pss._result.covariance import Covariance
from pss.simulate._design import Design, distinct_positions, span_of
from pss.simulate._population import Population, require_design, with_own_streams


class Truth(NamedTuple):
    """The population behind a `Sample`, under the names that `pss.Fit` gives its estimates.

    Attributes
    ----------
    covariance, background_covariance : Covariance
        For a `Design`, the columns of each one's `basis` are the eigenvectors, in the order of the design's spikes.
    shared_basis, distinct_basis, background_distinct_basis : array, shape (..., p, k)
        With a tilt, `shared_basis` is the target's. A `Population` has None.
    """

    covariance: Covariance
    background_covariance: Covariance
    shared_basis: AnyArray
    distinct_basis: AnyArray
    background_distinct_basis: AnyArray


class Sample(NamedTuple):
    """Simulated data.

    Attributes
    ----------
    target, background : array, shape (..., n, p)
    truth : Truth
    """

    target: AnyArray
    background: AnyArray
    truth: Truth


def draw(
    design: Design | Population,
    reps: int | None = None,
    seed: int = 0,
    backend: BackendName = "numpy",
    device: Any = None,
    dtype: Any = None,
) -> Sample:
    """Draw data on a backend and device. Replication i is the one that `run` fits with the same seed.

    Parameters
    ----------
    design : Design or Population
    reps : int, optional
        The length of a leading batch axis. By default there is none, and the data are replication 0.
    seed : int
    backend : {"numpy", "torch", "jax", "cupy"}
        Each has its own generator, so their draws differ.
    device : optional
        Such as ``"cuda"`` or ``"cuda:1"``.
    dtype : {"float32", "float64"}, optional
        By default the widest that the device has.

    Returns
    -------
    Sample
    """
    count = 1 if reps is None else whole_number(reps, "reps", minimum=1)
    like, rows = prototype(backend, device, dtype), require_design(design).n_target + design.n_background
    require_memory(
        (count, rows, design.p), like, "draw", "Draw fewer replications, or use run with engine='gram' or 'spectral'."
    )
    with full_precision(like):
        sample = draw_sample(design, Streams(whole_number(seed, "seed"), range(count), like))
    return map_arrays(lambda x: x[0, ...], sample) if reps is None else sample


def draw_sample(design: Design | Population, streams: Streams) -> Sample:
    """Draw one replication from each stream."""
    if isinstance(design, Population):
        return _draw_population(design, streams)
    truth = truth_in(design, polar(streams.normal(design.p, span_of(design))), streams)
    target = rows_from_normals(streams.normal(design.n_target, design.p), truth.covariance, design, streams)
    normals = streams.normal(design.n_background, design.p)
    return Sample(target, rows_from_normals(normals, truth.background_covariance, design, streams), truth)


def rows_from_normals(normals: Array, covariance: Covariance, design: Design, streams: Streams) -> Array:
    """Give standard normal rows, which are overwritten, a covariance at unit noise and the design's dependence."""
    return _with_time_order_and_tails(_apply_covariance(normals, covariance.basis, covariance.excess), design, streams)


def _draw_population(population: Population, streams: Streams) -> Sample:
    """Both sets' normals come before their tails, so populations of the same sizes share all of them."""
    register_pytrees()
    xp, truths = namespace(streams.like), true_covariances(population, streams.like)
    sizes = population.n_target, population.n_background
    gaussians = [
        _apply_covariance(streams.normal(n, population.p), truth.basis, truth.excess, truth.noise)
        for n, truth in zip(sizes, truths, strict=True)
    ]
    target, background = (_with_time_order_and_tails(rows, population, streams) for rows in gaussians)
    own, theirs = map_arrays(lambda x: xp.broadcast_to(x, (streams.count, *x.shape)), truths)
    return Sample(target, background, Truth(own, theirs, None, None, None))


def true_covariances(population: Population, like: Array) -> tuple[Covariance, Covariance]:
    """Return a population's covariances on the device of `like`."""
    return map_arrays(lambda x: constant(x, like), with_own_streams(population.target, population.background))


@jit_on_jax
def _apply_covariance(white: Array, basis: Array, excess: Array, noise: Array | None = None) -> Array:
    """Give white rows a covariance. They are overwritten, since a large draw costs its passes over memory."""
    xp = namespace(white)
    white += (white @ basis * xp.expm1(xp.log1p(excess) / 2)[..., None, :]) @ basis.mT
    if noise is not None:
        white *= xp.sqrt(noise)
    return white


@jit_on_jax
def _autoregression(rows: Array, correlation: float) -> Array:
    """Return x_i = r x_(i-1) + sqrt(1 - r^2) e_i, with x_0 = e_0. Each pass doubles the lags that are summed."""
    xp, lag = namespace(rows), 1
    rows = xp.concat([rows[..., :1, :], math.sqrt(1 - correlation**2) * rows[..., 1:, :]], axis=-2)
    while lag < rows.shape[-2] and abs(correlation) ** lag > epsilon(rows):
        rows = xp.concat([rows[..., :lag, :], rows[..., lag:, :] + correlation**lag * rows[..., :-lag, :]], axis=-2)
        lag *= 2
    return rows


def _with_time_order_and_tails(rows: Array, design: Design | Population, streams: Streams) -> Array:
    if design.autocorrelation:
        rows = _autoregression(rows, design.autocorrelation)
    if design.student_t is not None:
        rows *= ((design.student_t - 2) / streams.chisquare(np.full((rows.shape[-2], 1), design.student_t))) ** 0.5
    return rows


def truth_in(design: Design, directions: Array, streams: Streams) -> Truth:
    """Lay the design's eigenvectors in the span of orthonormal `directions`, (replications, any, span)."""
    register_pytrees()
    xp, (count, length, span) = namespace(directions), directions.shape
    own, axes = len(design.target_spikes), np.eye(span)
    distinct_x = distinct_positions(design.target_spikes, design.target_shared)
    distinct_y = distinct_positions(design.background_spikes, design.background_shared)

    shared = axes[:, list(design.target_shared)]
    tilted = math.cos(design.tilt) * shared + math.sin(design.tilt) * axes[:, span - design.shared_rank :]
    distinct = axes[:, own : own + len(distinct_y)].copy()
    for j, cosine in enumerate(design.distinct_cosines):
        distinct[:, j] = cosine * axes[:, distinct_x[j]] + math.sqrt(1 - cosine**2) * distinct[:, j]

    def embed(coordinates: np.ndarray) -> Array:
        return directions @ constant(coordinates, directions)

    shared_y = embed(tilted)
    if design.rotation:
        shared_y = shared_y @ polar(streams.normal(design.shared_rank, design.shared_rank))
    order = np.eye(len(design.background_spikes))[[*design.background_shared, *distinct_y]]
    background = xp.concat([shared_y, embed(distinct)], axis=-1) @ constant(order, directions)

    def covariance(basis: Array, spikes: tuple[float, ...]) -> Covariance:
        excess = xp.broadcast_to(constant(spikes, directions) - 1, (count, len(spikes)))
        return Covariance(full(1.0, (count, 1), directions), basis, excess, full(0.0, (count, length), directions))

    return Truth(
        *with_own_streams(
            covariance(directions[..., :own], design.target_spikes), covariance(background, design.background_spikes)
        ),
        embed(shared),
        embed(axes[:, distinct_x]),
        embed(distinct),
    )

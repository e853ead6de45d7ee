"""Score estimates against the truth. A factored one makes no p x p array."""

import math

import numpy as np

from pss._backend.arrays import Array, epsilon, namespace, to_device
from pss._backend.cached import identity
from pss._backend.linalg import linalg, outer_gram
from pss._backend.tracing import jit_on_jax
from pss._linalg.columns import column_squares, finite_or_zero
from pss._linalg.factored import times_matrix_power
from pss._linalg.masks import as_type, count, full, join
from pss._result.covariance import Covariance, times_power, with_fields
from pss._result.fit import Fit
from pss._result.status import FAILED, ROWS_RESCALED
from pss.simulate._design import Design
from pss.simulate._draw import Truth
from pss.simulate._table import COPIED


def covariance_losses(estimate: Covariance | Array, truth: Covariance, p: int) -> dict[str, Array]:
    """Return the two losses that every estimator gets, each of shape (replications,)."""
    if isinstance(estimate, Covariance):
        error, loss = frobenius_error(estimate, truth, p), likelihood_loss(estimate, truth, p)
    else:
        error, loss = _losses_of_matrices(estimate, truth)
    return {"covariance_error": error, "likelihood_loss": loss}


def fit_columns(fit: Fit, target_only: tuple[Covariance, ...], truth: Truth, p: int) -> dict[str, Array]:
    """Return the columns of one of our methods that need no true shared subspace."""
    losses, (plain, shrunk) = covariance_losses(fit.covariance, truth.covariance, p), target_only
    return {name: getattr(fit, name) for name in COPIED} | {
        "cautions": caution_bits(fit),
        "covariance_error": losses["covariance_error"],
        "background_error": frobenius_error(fit.background_covariance, truth.background_covariance, p),
        "spiked_error": frobenius_error(plain, truth.covariance, p),
        "shrinkage_error": frobenius_error(shrunk, truth.covariance, p),
        "likelihood_loss": losses["likelihood_loss"],
    }


def caution_bits(fit: Fit) -> Array:
    """Return the bits of `pss.Caution` that each fit's summary would put in words."""
    return namespace(fit.status).where((fit.status & FAILED) == 0, fit._cautions & ~ROWS_RESCALED, 0)


def subspace_columns(fit: Fit, truth: Truth, design: Design) -> dict[str, Array]:
    """Return the columns that compare a fit with a design's spikes and shared subspace."""
    pairs = min(len(design.target_spikes), len(design.background_spikes))
    cosines = join([fit.cosines, full(0.0, (pairs,), fit.cosines)], core=1)
    return {
        "subspace_error": projection_error(fit.shared_basis, truth.shared_basis),
        "target_shared_found": count_recovered(fit.target_shared, design.target_shared),
        "background_shared_found": count_recovered(fit.background_shared, design.background_shared),
    } | {f"cosine_{k}": cosines[..., k] for k in range(pairs)}


def count_recovered(mask: Array, positions: tuple[int, ...]) -> Array:
    """Count the true positions in an estimated index set."""
    return count(mask & to_device(np.isin(np.arange(mask.shape[-1]), positions), mask))


def squared_norm(matrix: Array) -> Array:
    """Return the squared Frobenius norm."""
    return namespace(matrix).sum(column_squares(matrix), axis=-1)


@jit_on_jax
def frobenius_error(estimate: Covariance, truth: Covariance, p: int) -> Array:
    """Return the norm of the difference, D + A diag(a) A' - B diag(b) B'. With white noise, A and B may be short."""
    xp, unit = namespace(truth.noise), _unit_of_variance(truth)
    estimate, truth = (with_fields(one, noise=one.noise / unit[..., None]) for one in (estimate, truth))
    diagonal = estimate.noise - truth.noise
    (estimated, a), (true, b) = _in_data_units(estimate), _in_data_units(truth)

    def weighted_sum(products: Array, left: Array, right: Array) -> Array:
        return (left[..., None, :] @ (products * products) @ right[..., None])[..., 0, 0]

    def with_diagonal(columns: Array, weights: Array) -> Array:
        return xp.sum(xp.sum(columns**2 * diagonal[..., None], axis=-2) * weights, axis=-1)

    squares = weighted_sum(outer_gram(estimated.mT), a, a) + weighted_sum(outer_gram(true.mT), b, b)
    low_rank = squares - 2 * weighted_sum(estimated.mT @ true, a, b)
    cross = with_diagonal(estimated, a) - with_diagonal(true, b)
    return unit * xp.sqrt(xp.maximum(p * xp.mean(diagonal**2, axis=-1) + 2 * cross + low_rank, 0.0))


def _unit_of_variance(truth: Covariance) -> Array:
    """Return a unit, (...), in which squared variances stay in range. As a power of 4, it changes no digit."""
    xp = namespace(truth.noise)
    return 4.0 ** xp.floor(xp.log(xp.max(truth.diagonal(), axis=-1)) / math.log(4))


@jit_on_jax
def likelihood_loss(estimate: Covariance, truth: Covariance, p: int) -> Array:
    """Return (tr(E^-1 T) - p - log det(E^-1 T)) / 2: the expected log-likelihood that a row loses by the estimate E."""
    xp, ratios = namespace(truth.noise), truth.noise / estimate.noise
    true, strengths = _in_data_units(truth)
    of_noise = p * xp.mean(ratios - 1 - xp.log(ratios), axis=-1)
    absorbed = xp.sum(estimate._white_inverse_drop() * ratios, axis=-1)
    of_spikes = xp.sum(xp.vecdot(times_power(estimate, true.mT, -1), true.mT) * strengths, axis=-1)
    return (of_noise - absorbed + of_spikes + estimate._white_logdet() - truth._white_logdet()) / 2


def _in_data_units(covariance: Covariance) -> tuple[Array, Array]:
    columns, weights = covariance._low_rank()
    return columns * namespace(columns).sqrt(covariance.noise)[..., None], weights


@jit_on_jax
def _losses_of_matrices(matrices: Array, truth: Covariance) -> tuple[Array, Array]:
    """Return both losses of dense estimates. One that is not positive definite loses an infinite likelihood."""
    xp, scale = namespace(matrices), (truth.noise**-0.5)[..., None, :]
    difference, unit = (
        matrices - times_power(truth, identity(matrices.shape[-1], matrices), 1),
        _unit_of_variance(truth),
    )
    error = unit * xp.sqrt(squared_norm(difference / unit[..., None, None]))
    half_white = times_matrix_power(finite_or_zero(matrices) * scale, truth.basis, truth.excess, -0.5)
    values = linalg("eigvalsh", times_matrix_power(half_white.mT * scale, truth.basis, truth.excess, -0.5))
    definite = values[..., 0] > 4 * epsilon(values) * values[..., -1]
    values = xp.where(definite[..., None], values, 1.0)
    loss = xp.where(definite, xp.sum(1 / values - 1 + xp.log(values), axis=-1) / 2, xp.inf)
    return error, xp.where(xp.isnan(error), error, loss)


@jit_on_jax
def projection_error(basis: Array, true_basis: Array) -> Array:
    """Return the Frobenius distance between the projections on two orthonormal, perhaps padded, bases."""
    xp = namespace(basis)
    rank = as_type(count(column_squares(basis) > 0.5), basis)
    return xp.sqrt(xp.maximum(rank + true_basis.shape[-1] - 2 * squared_norm(basis.mT @ true_basis), 0.0))

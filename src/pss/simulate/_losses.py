"""Score estimates against the truth, in factored form."""

import re
from collections.abc import Iterable

import numpy as np

from pss._backend.arrays import Array, namespace, place
from pss._backend.tracing import fused
from pss._linalg.columns import column_squares
from pss._linalg.masks import as_type, count, filled, join
from pss._result.covariance import Covariance, times_power
from pss._steps.spikes import spikes_of
from pss.simulate._engines import Fitted

_COPIED = (
    "target_rank",
    "background_rank",
    "shared_rank",
    "target_noise",
    "background_noise",
    "alpha",
    "cutoff",
    "iterations",
    "converged",
    "status",
)
_COMPUTED = ("covariance_error", "background_error", "spiked_error", "shrinkage_error", "likelihood_loss")
_OF_SUBSPACES = ("subspace_error", "target_shared_found", "background_shared_found")
_NUMBERED = re.compile(r"cosine_\d+|truncation")


def own_columns(names: Iterable[str]) -> list[str]:
    """Return the names that are a measure's, and not those of every run."""
    ours = ("replication", *_COPIED, *_COMPUTED, *_OF_SUBSPACES)
    return sorted(name for name in names if name not in ours and not _NUMBERED.fullmatch(name))


def standard_columns(fitted: Fitted) -> dict[str, Array]:
    """Return the columns of `pss.simulate.run`, each of shape (replications,)."""
    design, truth, fit = fitted.design, fitted.data.truth, fitted.fit
    plain, shrunk = target_only(fitted)
    columns = {name: getattr(fit, name) for name in _COPIED} | {
        "covariance_error": frobenius_error(fit.covariance, truth.covariance, design.p),
        "background_error": frobenius_error(fit.background_covariance, truth.background_covariance, design.p),
        "spiked_error": frobenius_error(plain, truth.covariance, design.p),
        "shrinkage_error": frobenius_error(shrunk, truth.covariance, design.p),
        "likelihood_loss": likelihood_loss(fit.covariance, truth.covariance, design.p),
        "subspace_error": projection_error(fit.shared_basis, truth.shared_basis),
        "target_shared_found": found(fit.target_shared, design.target_shared),
        "background_shared_found": found(fit.background_shared, design.background_shared),
    }
    pairs = min(len(design.target_spikes), len(design.background_spikes))
    cosines = join([fit.cosines, filled(0.0, (pairs,), fit.cosines)], core=1)
    columns |= {f"cosine_{k}": cosines[..., k] for k in range(pairs)}
    return columns if fitted.truncation is None else columns | {"truncation": fitted.truncation}


def target_only(fitted: Fitted) -> tuple[Covariance, Covariance]:
    """Return the target's own spiked estimate, plain and with Frobenius-optimal shrinkage."""
    spectrum, levels = fitted.outcome.spectra[0], fitted.outcome.target_levels
    xp, spikes = namespace(spectrum.noise), spikes_of(spectrum)
    noise = spectrum.noise[..., None] * (1.0 if levels is None else levels)
    plain, shrunk = xp.maximum(spikes.sample - 1, 0.0), (spikes.debiased - 1) * (1 - spikes.squared_sines)
    return (
        Covariance(noise, spectrum.vectors, plain, spectrum.mean),
        Covariance(noise, spectrum.vectors, shrunk, spectrum.mean),
    )


def found(mask: Array, positions: tuple[int, ...]) -> Array:
    """Count the true positions in an estimated index set."""
    return count(mask & place(np.isin(np.arange(mask.shape[-1]), positions), mask))


def squared_norm(matrix: Array) -> Array:
    """Return the squared Frobenius norm."""
    return namespace(matrix).sum(column_squares(matrix), axis=-1)


@fused
def frobenius_error(estimate: Covariance, truth: Covariance, p: int) -> Array:
    """Return the norm of the difference from a truth with unit noise. The vectors may be shorter than p."""
    xp = namespace(truth.basis)
    columns, strengths = estimate._low_rank()
    factor = join([columns * xp.sqrt(estimate.noise)[..., None], truth.basis])
    weights, diagonal = join([strengths, -truth.excess], core=1), estimate.noise - 1
    low_rank = xp.sum((factor.mT @ factor) ** 2 * weights[..., None] * weights[..., None, :], axis=(-2, -1))
    cross = xp.sum(xp.sum(factor**2 * diagonal[..., None], axis=-2) * weights, axis=-1)
    return xp.sqrt(xp.maximum(p * xp.mean(diagonal**2, axis=-1) + 2 * cross + low_rank, 0.0))


@fused
def likelihood_loss(estimate: Covariance, truth: Covariance, p: int) -> Array:
    """Return the Kullback-Leibler divergence: the expected log-likelihood that a row loses by the estimate."""
    xp, noise = namespace(truth.basis), estimate.noise
    floor = p * xp.mean(1 / noise - 1 + xp.log(noise), axis=-1)
    own = estimate._white_logdet() - squared_norm(estimate._white_inverse_drop() / xp.sqrt(noise)[..., None])
    seen = xp.vecdot(times_power(estimate, truth.basis.mT, -1), truth.basis.mT)
    return (floor + own + xp.sum(seen * truth.excess - xp.log1p(truth.excess), axis=-1)) / 2


@fused
def projection_error(basis: Array, true_basis: Array) -> Array:
    """Return the Frobenius distance between the projections on two orthonormal, perhaps padded, bases."""
    xp = namespace(basis)
    rank = as_type(count(column_squares(basis) > 0.5), basis)
    return xp.sqrt(xp.maximum(rank + true_basis.shape[-1] - 2 * squared_norm(basis.mT @ true_basis), 0.0))

"""Conditional means of missing values, under a Gaussian whose covariance is factored as in `factored`."""

from typing import NamedTuple

from pss._backend.arrays import Array, has_values, namespace, widest_float
from pss._backend.cached import identity
from pss._backend.cholesky import solve_with_logdet
from pss._backend.linalg import outer_gram
from pss._backend.precision import float64_allowed
from pss._linalg.factored import inverse_core_root
from pss._linalg.masks import as_index, as_type, count, full, gather, take_rows


class ImputedRows(NamedTuple):
    """Rows with conditional means for their missing values. Their distance is that of the observed entries."""

    rows: Array  # (..., n, p)
    observed: Array  # (..., n): how many entries
    logdet: Array  # (..., n): the observed entries' log determinant, less the whole's


def condition_on_observed(rows: Array, mean: Array, noise: Array, factor: Array) -> ImputedRows:
    """Fill the NaNs of (..., n, p) under ``N^(1/2) (I + factor factor') N^(1/2)``.

    The precision matrix of the missing entries is a difference that cancels in float32, so it is computed in the widest
    floating type.
    """
    with float64_allowed(rows):
        xp, wide = namespace(rows), widest_float(rows)
        imputed = _condition_on_observed(*(xp.astype(x, wide, copy=False) for x in (rows, mean, noise, factor)))
        return ImputedRows(*(as_type(x, rows) for x in imputed))


def _condition_on_observed(rows: Array, mean: Array, noise: Array, factor: Array) -> ImputedRows:
    """Solve a linear system for each row, whose size is the lesser of the rank and its number of missing values."""
    xp, p, root = namespace(rows), rows.shape[-1], (noise**0.5)[..., None, :]
    is_missing = xp.isnan(rows)
    white = xp.where(is_missing, 0.0, (xp.where(is_missing, 0.0, rows) - mean[..., None, :]) / root)
    is_missing, n_missing = xp.broadcast_to(is_missing, white.shape), as_type(count(is_missing), white)
    max_missing = max(1, int(xp.max(n_missing))) if has_values(n_missing) and 0 not in n_missing.shape else p
    if not factor.shape[-1]:  # not every backend solves empty systems
        factor = full(0.0, (p, 1), factor)
    # The precision is I - A A', where A is the damped factor.
    damped = factor @ inverse_core_root(outer_gram(factor.mT)).mT
    rank = damped.shape[-1]
    order = xp.argsort(as_index(~is_missing), axis=-1, stable=True)[..., :max_missing]
    chosen = take_rows(damped, xp.reshape(order, (*order.shape[:-2], -1)))
    chosen = xp.reshape(chosen, (*order.shape, rank)) * as_type(gather(is_missing, order), white)[..., None]
    projections = (white @ damped)[..., None]
    if max_missing < rank:
        fills, logdet = solve_with_logdet(identity(max_missing, white) - chosen @ chosen.mT, chosen @ projections)
    else:
        coefficients, logdet = solve_with_logdet(identity(rank, white) - chosen.mT @ chosen, projections)
        fills = chosen @ coefficients
    indices = xp.cumulative_sum(as_index(is_missing), axis=-1) - 1
    whole = xp.where(is_missing, mean[..., None, :] + root * gather(fills[..., 0], indices), rows)
    logdet = logdet - xp.sum(as_type(is_missing, white) * xp.log(noise)[..., None, :], axis=-1)
    return ImputedRows(whole, p - n_missing, logdet)

"""Rows with gaps under a Gaussian whose covariance is factored as in `factored`."""

from typing import NamedTuple

from pss._backend.arrays import Array, has_values, namespace, widest_float
from pss._backend.cholesky import solve_with_logdet
from pss._backend.constants import identity
from pss._backend.precision import float64_allowed
from pss._linalg.factored import inverse_core_root
from pss._linalg.masks import as_count, as_type, count, filled, gather, take_rows


class Conditioned(NamedTuple):
    """Rows whose gaps hold their conditional means. Their distance is then that of the observed entries alone."""

    rows: Array  # (..., n, p)
    observed: Array  # (..., n): how many entries
    logdet: Array  # (..., n): the observed entries' log determinant, less the whole's


def conditioned(rows: Array, mean: Array, noise: Array, factor: Array) -> Conditioned:
    """Fill the NaNs of (..., n, p) under ``N^(1/2) (I + factor factor') N^(1/2)``.

    The precision among the gaps is a difference that float32 cannot hold, so it is found in the widest float.
    """
    with float64_allowed(rows):
        xp, wide = namespace(rows), widest_float(rows)
        found = _conditioned(*(xp.astype(x, wide, copy=False) for x in (rows, mean, noise, factor)))
        return Conditioned(*(as_type(x, rows) for x in found))


def _conditioned(rows: Array, mean: Array, noise: Array, factor: Array) -> Conditioned:
    """Each row takes a solve in the lesser of its gaps and the rank."""
    xp, p, root = namespace(rows), rows.shape[-1], (noise**0.5)[..., None, :]
    gaps = xp.isnan(rows)
    white = xp.where(gaps, 0.0, (xp.where(gaps, 0.0, rows) - mean[..., None, :]) / root)
    gaps, missing = xp.broadcast_to(gaps, white.shape), as_type(count(gaps), white)
    most = max(1, int(xp.max(missing))) if has_values(missing) and 0 not in missing.shape else p
    if not factor.shape[-1]:  # not every backend solves empty systems
        factor = filled(0.0, (p, 1), factor)
    # The precision is I - A A', where A is the damped factor.
    damped = factor @ inverse_core_root(factor).mT
    rank = damped.shape[-1]
    order = xp.argsort(as_count(~gaps), axis=-1, stable=True)[..., :most]
    chosen = take_rows(damped, xp.reshape(order, (*order.shape[:-2], -1)))
    chosen = xp.reshape(chosen, (*order.shape, rank)) * as_type(gather(gaps, order), white)[..., None]
    pulls = (white @ damped)[..., None]
    if most < rank:
        fills, logdet = solve_with_logdet(identity(most, white) - chosen @ chosen.mT, chosen @ pulls)
    else:
        coefficients, logdet = solve_with_logdet(identity(rank, white) - chosen.mT @ chosen, pulls)
        fills = chosen @ coefficients
    places = xp.cumulative_sum(as_count(gaps), axis=-1) - 1
    whole = xp.where(gaps, mean[..., None, :] + root * gather(fills[..., 0], places), rows)
    logdet = logdet - xp.sum(as_type(gaps, white) * xp.log(noise)[..., None, :], axis=-1)
    return Conditioned(whole, p - missing, logdet)

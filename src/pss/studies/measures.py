"""What the studies read off a batch of replications, beyond the standard columns."""

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._linalg.masks import as_type, count, filled, join
from pss._linalg.small import padded_svd
from pss._methods import method_for
from pss._paper.plug_in import plug_in
from pss._steps.alignment import align
from pss._steps.assembly import joint_gram
from pss._steps.index_sets import index_sets
from pss._steps.options import Options
from pss._steps.spikes import spikes_of
from pss._theory.pooling import pooled_pair
from pss.rmt import limiting_cosines, optimal_weight, pooling_loss
from pss.simulate._engines import SPARE_SPIKES, Fitted
from pss.simulate._losses import found, frobenius_error, projection_error, squared_norm, standard_columns
from pss.studies import peers

ALPHAS = tuple(k / 10 for k in range(1, 10))
MARGINS: dict[str, float | str] = {"none": 0.0, "root_n": "root_n", "bootstrap": "bootstrap"}


def comparison(fitted: Fitted) -> dict[str, Array]:
    """Return the shared rank and the covariance error of PSS and, where there are data, of its peers."""
    standard, design, truth = standard_columns(fitted), fitted.design, fitted.truth.covariance
    columns = {
        "rank PSS": standard["shared_rank"],
        "indices found": standard["target_shared_found"],
        "error PSS": standard["covariance_error"],
        "error spiked": standard["spiked_error"],
        "error shrunk": standard["shrinkage_error"],
    }
    if fitted.data is None or method_for(fitted.options).reads_rows:
        return columns
    x, y = fitted.data
    ranks = len(design.target_spikes), len(design.background_spikes)
    vectors = [peers.principal_components(rows, rank)[1] for rows, rank in zip((x, y), ranks, strict=True)]
    columns["rank CDE"] = peers.cde_rank(*vectors)
    rivals = {
        "MgCov": peers.mgcov(x, y, sum(ranks) + SPARE_SPIKES),
        "PerPCA": peers.perpca(x, y, ranks, design.shared_rank),
    }
    for name, (rank, covariance) in rivals.items():
        columns |= {f"rank {name}": rank, f"error {name}": frobenius_error(covariance, truth, design.p)}
    pooled = join([x, y], axis=-2)
    return columns | {"error sample": peers.sample_error(x, truth), "error pooled": peers.sample_error(pooled, truth)}


def convergence(fitted: Fitted) -> dict[str, Array]:
    """Return the cosines and their limits. The limits vary with the rotation that each replication drew."""
    design, truth = fitted.design, fitted.truth
    overlap = truth.covariance.basis.mT @ truth.background_covariance.basis
    spikes = constant(design.target_spikes, overlap), constant(design.background_spikes, overlap)
    limits = limiting_cosines(*spikes, *_ratios(fitted), overlap)
    pairs = range(limits.shape[-1])
    return {f"cosine {k + 1}": fitted.fit.cosines[..., k] for k in pairs} | {
        f"limit {k + 1}": limits[..., k] for k in pairs
    }


def oracle_estimators(fitted: Fitted) -> dict[str, Array]:
    """Return how the rank does when told the weakest shared spikes, and the index sets when told the rank."""
    design, spectra = fitted.design, fitted.outcome.spectra
    x, y = (spikes_of(spectrum) for spectrum in spectra)
    alignment = align(joint_gram(fitted.outcome.eigenvectors)[..., : x.live.shape[-1], x.live.shape[-1] :], x, y)
    cutoff = x.phi[..., max(design.target_shared)] * y.phi[..., max(design.background_shared)]
    rank = count(alignment.cosines >= cutoff[..., None])
    columns = {"exact rank": rank == design.shared_rank}
    for name, vectors, spikes, positions in [
        ("target", alignment.left, x, design.target_shared),
        ("background", alignment.right, y, design.background_shared),
    ]:
        hits = found(
            index_sets(vectors, alignment, spikes, filled(design.shared_rank, (1,), rank))[..., 0, :], positions
        )
        columns |= {
            f"exact {name} set": hits == len(positions),
            f"found {name}": as_type(hits, cutoff) / len(positions),
        }
    return columns


def margins(fitted: Fitted) -> dict[str, Array]:
    """Return the shared rank under each margin, from the same spectra."""
    target, background = fitted.outcome.spectra
    return {
        f"rank {name}": plug_in(target, background, Options(margin=margin)).plan.shared_rank
        for name, margin in MARGINS.items()
    }


def pooling_schemes(fitted: Fitted) -> dict[str, Array]:
    """Return the error of five estimates of the shared projection, and the limits of three."""
    design, true = fitted.design, fitted.truth.shared_basis
    xp, rank = namespace(true), design.shared_rank
    q, u = (
        spectrum.vectors @ _selector(spectrum.vectors, positions)
        for spectrum, positions in zip(
            fitted.outcome.spectra, (design.target_shared, design.background_shared), strict=True
        )
    )
    live = filled(True, (rank,), fitted.fit.converged)
    left, cosines, right = padded_svd(q.mT @ u, live, live)
    along_q, along_u = pooled_pair(cosines, filled(0.5, (1,), cosines))
    selective = q @ (left * along_q[..., None, :]) + u @ (right * along_u[..., None, :])
    averaged = 1.5 * rank + squared_norm(q.mT @ u) / 2 - squared_norm(q.mT @ true) - squared_norm(u.mT @ true)

    def approximate(alpha: float) -> Array:
        return pooling_loss(alpha, *_shared_population(fitted), exact=False)

    return {
        "error target": projection_error(q, true),
        "error background": projection_error(u, true),
        "error simple": xp.sqrt(averaged),
        "error selective": projection_error(selective, true),
        "error total": projection_error(fitted.fit.shared_basis, true),
        "limit target": xp.sqrt(2 * approximate(1)),
        "limit background": xp.sqrt(2 * approximate(0)),
        "limit simple": xp.sqrt(2 * approximate(0.5)),
        "limit total": xp.sqrt(2 * pooling_loss(0.5, *_shared_population(fitted))),
    }


def pooling_weights(fitted: Fitted) -> dict[str, Array]:
    """Return the estimated and the optimal weight, and both errors over a grid of weights."""
    design, truth, (target, background) = fitted.design, fitted.truth, fitted.outcome.spectra
    columns = {"alpha estimated": fitted.fit.alpha, "alpha optimal": optimal_weight(*_shared_population(fitted))}
    for alpha in ALPHAS:
        outcome = plug_in(target, background, Options(shared_rank=design.shared_rank, alpha=alpha))
        shared = join(outcome.eigenvectors) @ outcome.plan.splits[0].shared
        columns[f"projection {alpha}"] = projection_error(shared, truth.shared_basis)
        columns[f"covariance {alpha}"] = frobenius_error(outcome.covariances[0], truth.covariance, design.p)
    return columns


def _ratios(fitted: Fitted) -> tuple[float, float]:
    return fitted.design.p / fitted.design.n_target, fitted.design.p / fitted.design.n_background


def _selector(vectors: Array, positions: tuple[int, ...]) -> Array:
    return constant(np.eye(vectors.shape[-1])[:, list(positions)], vectors)


def _shared_population(fitted: Fitted) -> tuple[Array, Array, float, float, Array]:
    """Return the shared spikes, the aspect ratios and the rotation, as `pss.rmt` takes them."""
    design, basis = fitted.design, fitted.truth.background_covariance.basis
    rotation = fitted.truth.shared_basis.mT @ basis @ _selector(basis, design.background_shared)
    target = constant([design.target_spikes[i] for i in design.target_shared], basis)
    background = constant([design.background_spikes[i] for i in design.background_shared], basis)
    return target, background, *_ratios(fitted), rotation

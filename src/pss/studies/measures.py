"""What the studies record through `measure=`. Each function takes the design, and then a chunk's fits and data."""

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._eigen.small import padded_svd
from pss._input.options import Margin, Options
from pss._linalg.masks import as_type, count, full, join
from pss._methods.interface import Description
from pss._methods.paper.method import describe, plug_in
from pss._result.covariance import Covariance
from pss._result.fit import Fit
from pss._steps.sharing import align, index_sets
from pss._steps.spectrum import Spectrum
from pss._steps.spikes import spikes_of
from pss._theory.pooling import pooled_pair
from pss.rmt import limiting_cosines, optimal_weight, pooling_loss
from pss.simulate import Design, Sample, Truth
from pss.simulate._losses import count_recovered, frobenius_error, projection_error, squared_norm
from pss.simulate._spectral import EXTRA_SPIKES
from pss.studies import peers

ALPHAS = tuple(k / 10 for k in range(1, 10))
MARGINS: dict[str, Margin] = {"none": 0.0, "root_n": "root_n", "bootstrap": "bootstrap"}


def peer_methods(design: Design, fit: Fit, data: Sample) -> dict[str, Array]:
    """Return the shared rank and the covariance error of the paper's peers. They need rows."""
    (x, y, truth), ranks = data, (len(design.target_spikes), len(design.background_spikes))
    if x is None:
        return {}
    vectors = [peers.principal_components(rows, rank)[1] for rows, rank in zip((x, y), ranks, strict=True)]
    columns = {"rank CDE": peers.cde_rank(*vectors)}
    estimates = {
        "MgCov": peers.mgcov(x, y, sum(ranks) + EXTRA_SPIKES),
        "PerPCA": peers.perpca(x, y, ranks, design.shared_rank),
    }
    for name, (rank, covariance) in estimates.items():
        columns |= {f"rank {name}": rank, f"error {name}": frobenius_error(covariance, truth.covariance, design.p)}
    samples = {"error sample": x, "error pooled": join([x, y], axis=-2)}
    return columns | {name: peers.sample_error(rows, truth.covariance) for name, rows in samples.items()}


def convergence(design: Design, fit: Fit, data: Sample) -> dict[str, Array]:
    """Return the cosines and their limits. The limits vary with the rotation that each replication drew."""
    overlap = data.truth.covariance.basis.mT @ data.truth.background_covariance.basis
    spikes = constant(design.target_spikes, overlap), constant(design.background_spikes, overlap)
    limits = limiting_cosines(*spikes, *_ratios(design), overlap)
    pairs = range(limits.shape[-1])
    return {f"cosine {k + 1}": fit.cosines[..., k] for k in pairs} | {f"limit {k + 1}": limits[..., k] for k in pairs}


def _spectra(design: Design, fit: Fit) -> list[Spectrum]:
    """Return each set's spikes from a fit with ``shared_rank=0``, whose bases are the sample eigenvectors."""
    spectra = []
    for side, covariance in [("target", fit.covariance), ("background", fit.background_covariance)]:
        values = {name: getattr(fit, f"{side}_{name}") for name in ("eigenvalues", "rank", "noise", "threshold")}
        ones, none = namespace(fit.alpha).ones_like(fit.alpha), 0 * fit.status
        sizes = {"n": ones * (getattr(fit, f"n_{side}") - fit.center), "p": ones * design.p}
        spectra.append(
            Spectrum(**values, **sizes, vectors=covariance.basis, mean=covariance.mean, status=none, cautions=none)
        )
    return spectra


def _refit(target: Spectrum, background: Spectrum, options: Options) -> tuple[Covariance, Description]:
    estimate = plug_in(target, background, options)
    return estimate.covariance, describe(estimate, options)


def _shared_basis(description: Description) -> Array:
    return join(description.frames[0]) @ description.splits[0].shared


def oracle_estimators(design: Design, fit: Fit, data: Sample) -> dict[str, Array]:
    """Return how the rank does when told the weakest shared spikes, and the index sets when told the rank."""
    spectra = _spectra(design, fit)
    x, y = (spikes_of(spectrum) for spectrum in spectra)
    alignment = align(spectra[0].vectors.mT @ spectra[1].vectors, x, y)
    cutoff = x.phi[..., max(design.target_shared)] * y.phi[..., max(design.background_shared)]
    rank = count(alignment.cosines >= cutoff[..., None])
    columns = {"exact rank": rank == design.shared_rank}
    for name, vectors, spikes, positions in [
        ("target", alignment.left, x, design.target_shared),
        ("background", alignment.right, y, design.background_shared),
    ]:
        hits = count_recovered(
            index_sets(vectors, alignment, spikes, full(design.shared_rank, (1,), rank))[..., 0, :], positions
        )
        columns |= {
            f"exact {name} set": hits == len(positions),
            f"found {name}": as_type(hits, cutoff) / len(positions),
        }
    return columns


def margins(design: Design, fit: Fit, data: Sample) -> dict[str, Array]:
    """Return the shared rank under each margin, from the same spectra."""
    target, background = _spectra(design, fit)
    return {
        f"rank {name}": _refit(target, background, Options(margin=margin))[1].shared_rank
        for name, margin in MARGINS.items()
    }


def pooling_schemes(design: Design, fit: Fit, data: Sample) -> dict[str, Array]:
    """Return the error of five estimates of the shared projection, and the limits of three."""
    spectra, true, population = _spectra(design, fit), data.truth.shared_basis, _shared_population(design, data.truth)
    xp, rank = namespace(true), design.shared_rank
    q, u = (
        spectrum.vectors @ _selector(spectrum.vectors, positions)
        for spectrum, positions in zip(spectra, (design.target_shared, design.background_shared), strict=True)
    )
    active = full(True, (rank,), fit.converged)
    left, cosines, right = padded_svd(q.mT @ u, active, active)
    along_q, along_u = pooled_pair(cosines, full(0.5, (1,), cosines))
    selective = q @ (left * along_q[..., None, :]) + u @ (right * along_u[..., None, :])
    averaged = 1.5 * rank + squared_norm(q.mT @ u) / 2 - squared_norm(q.mT @ true) - squared_norm(u.mT @ true)

    def approximate(alpha: float) -> Array:
        return pooling_loss(alpha, *population, exact=False)

    return {
        "error target": projection_error(q, true),
        "error background": projection_error(u, true),
        "error simple": xp.sqrt(averaged),
        "error selective": projection_error(selective, true),
        "error total": projection_error(
            _shared_basis(_refit(spectra[0], spectra[1], Options(shared_rank=rank, alpha=0.5))[1]), true
        ),
        "limit target": xp.sqrt(2 * approximate(1)),
        "limit background": xp.sqrt(2 * approximate(0)),
        "limit simple": xp.sqrt(2 * approximate(0.5)),
        "limit total": xp.sqrt(2 * pooling_loss(0.5, *population)),
    }


def pooling_weights(design: Design, fit: Fit, data: Sample) -> dict[str, Array]:
    """Return the estimated and the optimal weight, and both errors over a grid of weights."""
    truth, (target, background) = data.truth, _spectra(design, fit)
    estimated = _refit(target, background, Options(shared_rank=design.shared_rank))[1].pooled[0].alpha
    columns = {"alpha estimated": estimated, "alpha optimal": optimal_weight(*_shared_population(design, truth))}
    for alpha in ALPHAS:
        covariance, description = _refit(target, background, Options(shared_rank=design.shared_rank, alpha=alpha))
        columns[f"projection {alpha}"] = projection_error(_shared_basis(description), truth.shared_basis)
        columns[f"covariance {alpha}"] = frobenius_error(covariance, truth.covariance, design.p)
    return columns


def _ratios(design: Design) -> tuple[float, float]:
    return design.p / design.n_target, design.p / design.n_background


def _selector(vectors: Array, positions: tuple[int, ...]) -> Array:
    return constant(np.eye(vectors.shape[-1])[:, list(positions)], vectors)


def _shared_population(design: Design, truth: Truth) -> tuple[Array, Array, float, float, Array]:
    """Return the shared spikes, the aspect ratios and the rotation, as `pss.rmt` takes them."""
    basis = truth.background_covariance.basis
    rotation = truth.shared_basis.mT @ basis @ _selector(basis, design.background_shared)
    target = constant([design.target_spikes[i] for i in design.target_shared], basis)
    background = constant([design.background_spikes[i] for i in design.background_shared], basis)
    return target, background, *_ratios(design), rotation

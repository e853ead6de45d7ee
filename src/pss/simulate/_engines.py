"""The two ways to make a batch of fitted replications: from data, or from their eigenstructure alone."""

from typing import Any, NamedTuple

import numpy as np

from pss._backend.arrays import Array, constant, namespace
from pss._backend.constants import identity
from pss._backend.random import Streams
from pss._backend.tracing import fused
from pss._eigen.routes import eigh
from pss._eigen.small import matrix_power, polar
from pss._fit import fit_with
from pss._linalg.columns import diagonal_matrix, fix_signs
from pss._linalg.masks import filled, first, join, keep_columns
from pss._methods import method_for
from pss._paper.bema import bema0
from pss._paper.method import plug_in
from pss._result.fit import Fit
from pss._result.status import Status, flag
from pss._steps.known import Known, split_known
from pss._steps.options import Options
from pss._steps.outcome import Outcome, build_fit
from pss._steps.spectrum import Spectrum
from pss.simulate._corner import Leading, corner_entries, corner_for, decomposed_side, draw_leading
from pss.simulate._design import Design, span_of
from pss.simulate._draw import Sample, draw_sample, truth_in

SPARE_SPIKES = 4
"""How many more spikes than the design has are looked for at first."""


class Fitted(NamedTuple):
    """A batch of replications. The spectral engine has no rows, and its vectors are shorter than p."""

    design: Design
    data: Sample
    fit: Fit
    outcome: Outcome
    truncation: Array | None = None


def direct(design: Design, streams: Streams, options: Options, *, ranks: Any, noise: Any) -> Fitted:
    """Draw data and fit them."""
    data = draw_sample(design, streams)
    fit, outcome, _ = fit_with(data.target, data.background, options, ranks=ranks, noise=noise)
    return Fitted(design, data, fit, outcome)


def spectral(design: Design, streams: Streams, options: Options, *, ranks: Any, noise: Any) -> Fitted:
    """Draw all that the paper's estimator sees of the data, in a space whose size does not depend on p."""
    assert options.max_rank is not None
    xp, span = namespace(streams.like), span_of(design)
    sides = _sides(design, options)
    leading = [
        draw_leading(spikes, corner_for(len(spikes), n, design.p), min(options.max_rank, n, design.p), streams)
        for spikes, n in sides
    ]
    widths = [pairs.values.shape[-1] for pairs in leading]
    length = span + sum(widths)
    axes = xp.broadcast_to(identity(length, streams.like)[:, :span], (streams.count, length, span))
    truth = truth_in(design, axes, streams)

    # Outside the true span only inner products matter, and the Bartlett factor has their law.
    freedom = design.p - span - np.arange(sum(widths))
    outside = xp.triu(streams.normal(sum(widths), sum(widths)), k=1) * constant(freedom[:, None] > 0, axes)
    outside = outside + diagonal_matrix(streams.chisquare(freedom) ** 0.5)
    gaussian = join([streams.normal(span, sum(widths)), outside], axis=-2)
    halves = gaussian[..., : widths[0]], gaussian[..., widths[0] :]

    spectra, truncation = [], filled(0.0, (streams.count,), axes)
    populations = truth.covariance, truth.background_covariance
    for pairs, half, population, (_, n), known in zip(
        leading, halves, populations, sides, split_known(ranks, noise, 2), strict=True
    ):
        vectors = _sample_vectors(pairs.vectors, population.basis, half, design.p)
        spectra.append(_spectrum(pairs, vectors, n, design.p, known))
        used = first(spectra[-1].rank, vectors.shape[-1])
        truncation = xp.maximum(truncation, xp.max(xp.where(used, pairs.residuals / pairs.values, 0.0), axis=-1))
    outcome = plug_in(spectra[0], spectra[1], options)
    fit = build_fit(outcome, options, (design.n_target, design.n_background))
    return Fitted(design, Sample(None, None, truth), fit, outcome, truncation)


def check_spectral(design: Design, known: list[Known], options: Options) -> None:
    """Refuse what the spectral engine cannot do."""
    reasons = {
        "student_t rows: its band matrix is that of Gaussian data": design.student_t is not None,
        f"method={options.method!r}, which reads the rows": method_for(options).reads_rows,
        "a choice of solver: it forms no Gram matrix": options.solver != "auto",
        f"ranks more than {SPARE_SPIKES} above the design's: it does not draw the bulk": any(
            given.rank is not None and given.rank > len(spikes) + SPARE_SPIKES
            for given, (spikes, _) in zip(known, _sides(design, options), strict=True)
        ),
        "a noise level under the true 1, which counts the bulk as spikes": any(
            given.noise is not None and given.noise < 1 for given in known
        ),
    }
    for reason, holds in reasons.items():
        if holds:
            raise ValueError(f"engine='spectral' cannot take {reason}. Use engine='direct'.")


def entries_for(engine: str, design: Design, options: Options) -> int:
    """Return roughly how many numbers one replication holds at its peak."""
    sides = _sides(design, options)
    width = span_of(design) + 2 * SPARE_SPIKES
    if engine == "spectral":
        return max(corner_entries(corner_for(len(spikes), n, design.p)) for spikes, n in sides) + 100 * width**2
    dense = sum(3 * n * design.p + 3 * min(n, design.p) ** 2 for _, n in sides) + 20 * design.p * width
    return dense + method_for(options).working_entries(design.n_target, design.n_background, design.p)


def largest_decomposed(engine: str, design: Design, options: Options) -> int:
    """Return the side of the largest matrix that one replication decomposes."""
    if engine == "spectral":
        return max(decomposed_side(corner_for(len(spikes), n, design.p)) for spikes, n in _sides(design, options))
    return min(max(design.n_target, design.n_background), design.p)


def _sides(design: Design, options: Options) -> list[tuple[tuple[float, ...], int]]:
    """Return each set's spikes and degrees of freedom; centring Gaussian rows costs exactly one."""
    return [
        (design.target_spikes, design.n_target - options.center),
        (design.background_spikes, design.n_background - options.center),
    ]


@fused
def _sample_vectors(corner_vectors: Array, true_vectors: Array, gaussian: Array, p: int) -> Array:
    """Return Q A + H (I - A'A)^(1/2), for the overlaps A and a uniform orthonormal H orthogonal to Q."""
    spikes, corner_vectors = true_vectors.shape[-1], fix_signs(corner_vectors)
    overlaps, rest = corner_vectors[..., :spikes, :], corner_vectors[..., spikes:, :]
    root = matrix_power(rest.mT @ rest, 0.5)
    if root.shape[-1] > (room := p - spikes):  # the root then has that rank, and H has no more columns
        gaussian, root = gaussian[..., :room], eigh(root)[1][..., :room].mT @ root
    uniform = polar(gaussian - true_vectors @ (true_vectors.mT @ gaussian))
    return true_vectors @ overlaps + uniform @ root


def _spectrum(pairs: Leading, vectors: Array, n: int, p: int, known: Known) -> Spectrum:
    xp, (count, length, width) = namespace(vectors), vectors.shape
    ones = filled(1.0, (count,), vectors)
    rank, noise = known.beside(ones)
    rank, noise, threshold = bema0(pairs.values, n, p, rank, noise)
    # The eigenvalue after the last one drawn is unknown, so a full width may hide more spikes.
    capped = (rank == width) & (known.rank is None and width < min(n, p))
    status, mean = flag(capped, Status.TARGET_MAX_RANK), filled(0.0, (count, length), vectors)
    vectors = keep_columns(vectors, first(rank, width))
    return Spectrum(
        eigenvalues=pairs.values,
        vectors=vectors,
        rank=rank,
        noise=noise,
        threshold=threshold,
        mean=mean,
        status=status,
        cautions=xp.zeros_like(rank),
        n=n * ones,
        p=p * ones,
    )

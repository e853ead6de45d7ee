"""The spectral engine: replications of the paper's method from their eigenstructure alone."""

from typing import NamedTuple, NoReturn

import numpy as np

from pss._backend.arrays import Array, constant, copy_of, namespace
from pss._backend.cached import identity
from pss._backend.random import Streams
from pss._backend.tracing import jit_on_jax
from pss._core.building import OutputSpec
from pss._core.solving import Outputs, RawResult, build_raw_result
from pss._eigen.routes import eigh
from pss._eigen.small import matrix_power, polar
from pss._input.fixed_parameters import FixedParameters
from pss._linalg.columns import diagonal_matrix, fix_signs
from pss._linalg.masks import full, join, keep_columns, prefix_mask
from pss._methods.paper.bema import bema0
from pss._methods.paper.method import plug_in
from pss._methods.registry import method_for
from pss._result.status import Status, flag
from pss._steps.spectrum import Spectrum
from pss.simulate._corner import Corner, Leading, corner_entries, corner_for, decomposed_side, draw_leading
from pss.simulate._design import Design, span_of
from pss.simulate._draw import Truth, truth_in
from pss.simulate._estimators import BuiltInEstimator, Estimator
from pss.simulate._gram import gram_refusal
from pss.simulate._population import Population

EXTRA_SPIKES = 4
"""How many more spikes than the design has are looked for at first."""


class Eigenstructure(NamedTuple):
    """All that the paper's estimator sees of a chunk's data, in a space whose size does not depend on p."""

    truth: Truth
    leading: list[Leading]  # of the target and of the background
    vectors: list[Array]  # their sample eigenvectors in that space


def draw_eigenstructure(design: Design, streams: Streams, center: bool, width: int) -> Eigenstructure:
    """Draw so many leading eigenpairs of each data set."""
    xp, span = namespace(streams.like), span_of(design)
    leading = [
        draw_leading(spikes, corner_for(len(spikes), n, design.p), min(width, n, design.p), streams)
        for spikes, n in _spikes_and_dof(design, center)
    ]
    widths = [pairs.values.shape[-1] for pairs in leading]
    length = span + sum(widths)
    axes = xp.broadcast_to(identity(length, streams.like)[:, :span], (streams.count, length, span))
    truth = truth_in(design, axes, streams)

    # Outside the true span only inner products matter, and the Bartlett factor has their distribution.
    dof = design.p - span - np.arange(sum(widths))
    outside = xp.triu(streams.normal(sum(widths), sum(widths)), k=1) * constant(dof[:, None] > 0, axes)
    outside = outside + diagonal_matrix(streams.chisquare(dof) ** 0.5)
    gaussian = join([streams.normal(span, sum(widths)), outside], axis=-2)
    halves = gaussian[..., : widths[0]], gaussian[..., widths[0] :]
    vectors = [
        _sample_vectors(pairs.vectors, covariance.basis, half, design.p)
        for pairs, covariance, half in zip(
            leading, (truth.covariance, truth.background_covariance), halves, strict=True
        )
    ]
    return Eigenstructure(truth, leading, vectors)


def fit_eigenstructure(
    drawn: Eigenstructure, design: Design, estimator: BuiltInEstimator, outputs: Outputs
) -> tuple[RawResult, Array]:
    """Return the fits, and the largest relative residual, (replications,), of the eigenpairs that they used."""
    options, values = estimator.options, drawn.leading[0].values
    xp, spectra, truncation = namespace(values), [], 0 * values[:, 0]
    data_sets = _spikes_and_dof(design, options.center)
    for pairs, vectors, (_, n), fixed in zip(drawn.leading, drawn.vectors, data_sets, estimator.fixed, strict=True):
        spectra.append(_spectrum(pairs, vectors, n, design.p, fixed))
        used = prefix_mask(spectra[-1].rank, vectors.shape[-1])
        truncation = xp.maximum(truncation, xp.max(xp.where(used, pairs.residuals / pairs.values, 0.0), axis=-1))
    spec = OutputSpec.like(values, tuple(values.shape[:1]), (design.n_target, design.n_background))
    return build_raw_result(plug_in(spectra[0], spectra[1], options), options, outputs, spec), truncation


def check_spectral(design: Design | Population, estimators: list[Estimator]) -> None:
    """Refuse what the spectral engine cannot do."""

    def refuse(reason: str) -> NoReturn:
        others = "engine='direct'" if gram_refusal(design, estimators) else "engine='gram', or engine='direct'"
        raise ValueError(f"engine='spectral' cannot take {reason}. Use {others}.")

    if not isinstance(design, Design):
        refuse("a Population: its band matrix is that of spikes over white noise")
    if design.student_t is not None:
        refuse("student_t rows: its band matrix is that of Gaussian data")
    if design.autocorrelation:
        refuse("autocorrelation: its band matrix is that of independent rows")
    built_in = [estimator for estimator in estimators if isinstance(estimator, BuiltInEstimator)]
    if len(built_in) < len(estimators):
        refuse("a function among the estimators: it draws no rows to give")
    if len({(options.center, options.max_rank) for options, _ in built_in}) > 1:
        refuse("estimators that differ in center or max_rank, which decide what it draws")
    for options, fixed in built_in:
        if method_for(options).reads_rows:
            refuse(f"method={options.method!r}, which reads the rows")
        if options.heavy_tails:
            refuse("heavy_tails=True: it draws no rows to rescale")
        if options.solver != "auto":
            refuse("a choice of solver: it forms no Gram matrix")
        for given, spikes in zip(fixed, (design.target_spikes, design.background_spikes), strict=True):
            if given.rank is not None and given.rank > len(spikes) + EXTRA_SPIKES:
                refuse(f"ranks more than {EXTRA_SPIKES} above the design's: it does not draw the bulk")
            if given.noise is not None and given.noise < 1:
                refuse("a noise level under the true 1, which counts the bulk as spikes")


def spectral_entries(design: Design, on_a_cpu: bool) -> int:
    """Return roughly how many numbers one replication holds at its peak."""
    of_corner = max(corner_entries(corner, on_a_cpu) for corner in _corners(design))
    return of_corner + 100 * (span_of(design) + 2 * EXTRA_SPIKES) ** 2


def spectral_side(design: Design) -> int:
    """Return the side of the largest matrix that one replication decomposes on a GPU."""
    return max(map(decomposed_side, _corners(design)))


def _corners(design: Design) -> list[Corner]:
    return [corner_for(len(spikes), n, design.p) for spikes, n in _spikes_and_dof(design, center=False)]


def _spikes_and_dof(design: Design, center: bool) -> list[tuple[tuple[float, ...], int]]:
    """Return each set's spikes and degrees of freedom; centring Gaussian rows costs exactly one."""
    return [(design.target_spikes, design.n_target - center), (design.background_spikes, design.n_background - center)]


@jit_on_jax
def _sample_vectors(corner_vectors: Array, true_vectors: Array, gaussian: Array, p: int) -> Array:
    """Return Q A + H (I - A'A)^(1/2), for the overlaps A and a uniform orthonormal H orthogonal to Q."""
    spikes, corner_vectors = true_vectors.shape[-1], fix_signs(copy_of(corner_vectors))
    overlaps, rest = corner_vectors[..., :spikes, :], corner_vectors[..., spikes:, :]
    root = matrix_power(rest.mT @ rest, 0.5)
    if root.shape[-1] > (available := p - spikes):  # the root then has that rank, and H has no more columns
        gaussian, root = gaussian[..., :available], eigh(root)[1][..., :available].mT @ root
    uniform = polar(gaussian - true_vectors @ (true_vectors.mT @ gaussian))
    return true_vectors @ overlaps + uniform @ root


def _spectrum(pairs: Leading, vectors: Array, n: int, p: int, fixed: FixedParameters) -> Spectrum:
    xp, (count, length, width) = namespace(vectors), vectors.shape
    ones = full(1.0, (count,), vectors)
    rank, noise = fixed.broadcast_like(ones)
    rank, noise, threshold = bema0(pairs.values, n, p, rank, noise)
    # The eigenvalue after the last one drawn is unknown, so a full width may hide more spikes.
    capped = (rank == width) & (fixed.rank is None and width < min(n, p))
    status, mean = flag(capped, Status.TARGET_MAX_RANK), full(0.0, (count, length), vectors)
    vectors = keep_columns(vectors, prefix_mask(rank, width))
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

"""The paper's method, from data sets to an estimate."""

import math
from collections.abc import Callable

import numpy as np

from pss._backend.arrays import Array
from pss._backend.threads import Meanwhile
from pss._input.scatter import Source
from pss._linalg.solvers import Selection
from pss._paper.bema0 import FEWEST_EIGENVALUES, bema0
from pss._paper.plug_in import plug_in
from pss._steps.bulk_matching import matched_noise
from pss._steps.known import Known
from pss._steps.method import Method
from pss._steps.noise_law import NoiseLaw
from pss._steps.options import Options
from pss._steps.outcome import Outcome
from pss._steps.spectrum import Spectrum, no_spikes, reduce


def spectrum_of(source: Source, known: Known, options: Options) -> Spectrum:
    """Reduce a data set, with its spikes counted by BEMA0."""

    def rule(eigenvalues: Array, law: NoiseLaw, rank: Array | None, noise: Array | None) -> Selection:
        if source.row_scale is None:
            return bema0(eigenvalues, source.n - options.center, source.p, rank, noise)
        return bema0(eigenvalues, law.n, law.p, rank, matched_noise(eigenvalues, law, 0.0) if noise is None else noise)

    return reduce(source, known, options, rule)


def _estimate(
    target: Source, known: Known, reduced: Callable[[], list[Spectrum]], options: Options, _: np.ndarray | None
) -> Outcome:
    short, long = sorted((target.n, target.p))
    # A Gram matrix, its eigenvalues, and the interpreter's share, as multiplications.
    work = math.prod(target.batch) * short**2 * (long + 1200) + 3e7
    with Meanwhile(lambda: spectrum_of(target, known, options), work) as own:
        backgrounds = reduced()
    return plug_in(own.result(), backgrounds[0] if backgrounds else no_spikes(target.p, target.like), options)


PAPER = Method(
    reduce=spectrum_of,
    estimate=_estimate,
    spectrum=lambda reduced: reduced,
    revision=1,
    fewest_eigenvalues=FEWEST_EIGENVALUES,
    unused={"groups": "has no folds"},
    takes_several=False,
    reads_rows=False,
    holds_out_rows=False,
    working_entries=lambda *_: 0,
)

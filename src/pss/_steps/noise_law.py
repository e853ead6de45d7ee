"""The eigenvalues that a data set would have if it were pure noise."""

from typing import NamedTuple

from pss._backend.arrays import Array
from pss._input.scatter import Source
from pss._linalg.masks import filled


class NoiseLaw(NamedTuple):
    """The Marchenko-Pastur law of n x p noise."""

    n: Array  # (...): the degrees of freedom
    p: Array  # (...): the features that count


def noise_law(source: Source, center: bool, p: Array | None = None) -> NoiseLaw:
    """Return the law for a data set. `p` counts its features that vary, if the caller has done so."""
    p = filled(float(source.p), source.batch, source.like) if p is None else p
    return NoiseLaw(filled(float(source.n - center), tuple(p.shape), p), p)

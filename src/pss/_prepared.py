"""A background that is decomposed once and used in many fits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pss._adaptive.feature_noise import Whitened, whiten
from pss._backend.arrays import Array, namespace, place
from pss._backend.precision import full_precision
from pss._estimate.options import Known, Options, check_known
from pss._estimate.spectrum import Spectrum, reduce
from pss._input.datasets import read
from pss._input.sources import Rows, Source


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A decomposed background, made by `pss.prepare`. Pass it to `pss.fit` in place of the data."""

    _source: Source
    _options: Options
    _reduced: Spectrum | Whitened

    def __repr__(self) -> str:
        return f"Prepared(n={self._source.n}, p={self._source.p}, method={self._options.method!r})"

    def _for_fit(self, source: Source, order: list[int] | None, known: Known, options: Options) -> Any:
        """Return the decomposition with its features in the order of `source`, if it suits this fit."""
        for name in ("method", "center"):
            if (mine := getattr(self._options, name)) != (wanted := getattr(options, name)):
                raise ValueError(
                    f"{source.name} was prepared with {name}={mine!r}, but this fit has {name}={wanted!r}. "
                    "Pass the same value to pss.prepare and pss.fit."
                )
        if known.rank is not None or known.noise is not None:
            raise ValueError(
                f"{source.name} is prepared, so its rank and noise level are fixed. Give them to pss.prepare."
            )
        if source.like.dtype != self._source.like.dtype:
            raise TypeError(
                f"{source.name} was prepared in {self._source.like.dtype}, but this fit is in {source.like.dtype}. "
                "Convert the target, or prepare the background in that type."
            )
        if order is None:
            return self._reduced
        index = place(np.array(order), source.like)

        def moved(x: Array, axis: int = -1) -> Array:
            return None if x is None else namespace(x).take(x, index, axis=axis)

        def moved_spectrum(spectrum: Spectrum) -> Spectrum:
            return spectrum._replace(vectors=moved(spectrum.vectors, -2), mean=moved(spectrum.mean))

        if isinstance(self._reduced, Spectrum):
            return moved_spectrum(self._reduced)
        before = self._reduced.source
        source = replace(source, weight=moved(before.weight))
        if isinstance(source, Rows) and isinstance(before, Rows):
            source = replace(source, shift=moved(before.shift))
        return Whitened(source, moved(self._reduced.levels), None, moved_spectrum(self._reduced.spectrum))


def decompose(source: Source, known: Known, options: Options) -> Any:
    """Reduce a background in the way that the method needs."""
    return reduce(source, known, options) if options.method == "paper" else whiten(source, known, options)


def prepare(
    background: Any,
    *,
    method: str = "paper",
    center: bool = True,
    rank: Any = None,
    noise: Any = None,
    max_rank: int | None = None,
    solver: str = "auto",
    seed: int = 0,
) -> Prepared:
    """Decompose a background once, for use in many calls of `pss.fit`.

    Parameters
    ----------
    background : array, frame, AnnData, sparse matrix or Moments, shape (..., n, p)
        It is referred to, not copied. The adaptive method reads it again in each fit, so leave it unchanged.
    method, center
        As in `pss.fit`, which must be given the same.
    rank, noise : optional
        The background's entries of `ranks` and `noise`.
    max_rank, solver, seed
        As in `pss.fit`.

    Returns
    -------
    Prepared
    """
    options = Options(method=method, center=center, max_rank=max_rank, solver=solver, seed=seed)
    source = read(background, "background")
    known = check_known(Known(rank, noise), source, options)
    with full_precision(source.like):
        return Prepared(source, options, decompose(source, known, options))

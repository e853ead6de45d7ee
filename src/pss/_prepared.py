"""A background that is decomposed once and used in many fits."""

from dataclasses import dataclass
from typing import Any

from pss._backend.precision import full_precision, outside_inference_mode
from pss._backend.tracing import outside_compilation
from pss._input.dataset import DataSet
from pss._input.datasets import read
from pss._methods import method_for
from pss._steps.failures import refuse_if_failed
from pss._steps.gaps import completed
from pss._steps.known import Known, checked
from pss._steps.options import Options, require_known, takes_options

_OPTIONS = ("method", "center", "max_rank", "solver", "seed", "missing")


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A decomposed background, made by `pss.prepare`. Pass it to `pss.fit` in place of the data."""

    _source: DataSet
    _known: Known
    _options: Options
    _reduced: dict[Any, Any]  # by the order of the features: None for its own, and the last other one

    def __repr__(self) -> str:
        return f"Prepared(n={self._source.n}, p={self._source.p}, method={self._options.method!r})"


def prepared_source(prepared: Prepared) -> DataSet:
    """Return the data that were prepared."""
    return prepared._source


def reduced_for(prepared: Prepared, source: DataSet, reordered: bool, known: Known, options: Options) -> Any:
    """Return the decomposition with its features in the order of `source`, if it suits this fit."""
    for name in ("method", "center"):
        if (mine := getattr(prepared._options, name)) != (wanted := getattr(options, name)):
            raise ValueError(
                f"{source.name} was prepared with {name}={mine!r}, but this fit has {name}={wanted!r}. "
                "Pass the same value to pss.prepare and pss.fit."
            )
    if known.rank is not None or known.noise is not None:
        raise ValueError(f"{source.name} is prepared, so its rank and noise level are fixed. Give them to pss.prepare.")
    if source.like.dtype != prepared._source.like.dtype:
        raise TypeError(
            f"{source.name} was prepared in {prepared._source.like.dtype}, but this fit is in {source.like.dtype}. "
            "Convert the target, or prepare the background in that type."
        )
    key, kept = source.labels if reordered else None, prepared._reduced
    if (reduced := kept.get(key)) is None:
        reduced = method_for(prepared._options).reduce(source.unnamed(), prepared._known, prepared._options)
        for other in [other for other in list(kept) if other is not None]:
            kept.pop(other, None)
        kept[key] = reduced
    return reduced


@takes_options(_OPTIONS)
@outside_compilation
def prepare(background: Any, *, rank: Any = None, noise: Any = None, weights: Any = None, **options: Any) -> Prepared:
    """Decompose a background once, for use in many calls of `pss.fit`.

    Parameters
    ----------
    background : array, frame, AnnData, sparse matrix or Moments, shape (..., n, p)
        It is referred to, not copied. A fit may read it again, so leave it unchanged.
    method, center
        As in `pss.fit`, which must be given the same.
    rank, noise, weights : optional
        The background's entries of `ranks`, `noise` and `weights`.
    max_rank, solver, seed, missing
        As in `pss.fit`.

    Returns
    -------
    Prepared
    """
    require_known(options, ("rank", "noise", "weights", *_OPTIONS), "pss.prepare")
    settings = Options(**options)
    method = method_for(settings)
    with outside_inference_mode():
        source = read(background, "background")
        with full_precision(source.like):
            source, known = checked(source, Known(rank, noise), weights, settings, method.fewest_eigenvalues)
            (source,) = completed([source], [True], settings)
            reduced = method.reduce(source.unnamed(), known, settings)
    refuse_if_failed(method.spectrum(reduced), source, known, settings)
    return Prepared(source, known, settings, {None: reduced})

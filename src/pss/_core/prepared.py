"""`pss.prepare`: a background that is decomposed once and used in many fits."""

from dataclasses import dataclass, replace
from typing import Any

from pss._backend.arrays import Array, is_array
from pss._backend.precision import float64_allowed, full_precision, outside_inference_mode
from pss._backend.tracing import map_arrays, outside_compilation
from pss._core.building import OutputSpec, status_in
from pss._core.failures import refuse_if_failed
from pss._core.float64_retry import with_float64_retry
from pss._input.containers import unwrap
from pss._input.dataset import DataSet
from pss._input.fixed_parameters import FixedParameters, require_rows_for_heavy_tails, validate_data_set
from pss._input.options import KEYWORDS, MethodName, Missing, Options, Solver
from pss._input.reading import read
from pss._input.rows import Rows
from pss._input.user_warnings import warn
from pss._methods.registry import ReducedBackground, method_for
from pss._steps.missing_values import impute_missing
from pss._version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A decomposed background, made by `pss.prepare`. Pass it to `pss.fit` in place of the data.

    `pss.save` stores its data and options, and `pss.load` prepares it again.
    """

    _given: DataSet  # as it was read, with its weights
    _source: DataSet  # with any missing values imputed
    _fixed: FixedParameters
    _options: Options
    _widened: bool  # it was decomposed in float64, though its data are in float32
    _reduced: dict[Any, ReducedBackground]  # by feature order and floating type: its own, and the last other one

    def __repr__(self) -> str:
        return f"Prepared(n={self._source.n}, p={self._source.p}, method={self._options.method!r})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made_by": _maker(self._options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Keep the decomposition of a pickle only if this release would have made the same."""
        options = Options(**{name: value for name, value in vars(state["_options"]).items() if name in KEYWORDS})
        if state.pop("_made_by", None) != _maker(options):
            state = vars(_prepared_again(state, options))
        vars(self).update(state)


def _prepared_again(state: dict[str, Any], options: Options) -> Prepared:
    """Decompose the data of a pickle from any release. Earlier ones had other names for some attributes."""
    source, fixed = state.get("_given", state["_source"]), state.get("_fixed", state.get("_known"))
    if isinstance(source, Rows):
        source = replace(source, batch_axes=vars(source).get("members", source.batch_axes))
    if fixed is None:  # the first release, which also kept a sparse matrix as it was given
        warn("This Prepared was pickled without its rank= and noise=. If any was given, prepare it again.")
        if isinstance(source, Rows):
            source = replace(source, data=unwrap(source.data, source.name).values)
    return decompose_background(source, fixed or FixedParameters(), options)


def _maker(options: Options) -> tuple[str, int]:
    return __version__, method_for(options).revision


@outside_compilation
def prepare(
    background: Any,
    *,
    rank: Any = None,
    noise: Any = None,
    weights: Any = None,
    method: MethodName = "paper",
    center: bool = True,
    max_rank: int | None = None,
    solver: Solver = "auto",
    seed: int = 0,
    missing: Missing = "refuse",
    heavy_tails: bool | None = None,
    time_series: bool = False,
) -> Prepared:
    """Decompose a background once, for use in many calls of `pss.fit` or `pss.estimate_covariance`.

    Parameters
    ----------
    background : array, frame, AnnData, sparse matrix or Moments, shape (..., n, p)
        It is referred to, not copied. A fit may read it again, so leave it unchanged.
    rank, noise, weights : optional
        The background's entries of `ranks`, `noise` and `weights`.
    method, center, heavy_tails, time_series
        As in `pss.fit`, which must be given the same.
    max_rank, solver, seed, missing
        As in `pss.fit`.

    Returns
    -------
    Prepared
    """
    options = Options(
        method=method,
        center=center,
        max_rank=max_rank,
        solver=solver,
        seed=seed,
        missing=missing,
        heavy_tails=heavy_tails,
        time_series=time_series,
    )
    method_for(options)
    with outside_inference_mode():
        return prepare_data(read(background, "background"), FixedParameters(rank, noise), weights, options)


def prepare_data(source: DataSet, fixed: FixedParameters, weights: Any, options: Options) -> Prepared:
    """Check a background against its options, and decompose it."""
    with outside_inference_mode(), full_precision(source.like):
        source, fixed = validate_data_set(source, fixed, weights, options, method_for(options).min_eigenvalues)
    return decompose_background(source, fixed, options)


def decompose_background(source: DataSet, fixed: FixedParameters, options: Options) -> Prepared:
    """Decompose a background that has been checked and has its weights."""
    method = method_for(options)

    def decompose(working: Array) -> tuple[DataSet, ReducedBackground]:
        (whole,) = impute_missing([source.as_dtype(working)], [True], options)
        return whole, method.reduce(whole.without_labels(), fixed, options)

    def bits(result: tuple[DataSet, ReducedBackground]) -> tuple[Array, Array]:
        spectrum = method.spectrum(result[1])
        return spectrum.status, spectrum.cautions

    with outside_inference_mode():
        whole, reduced = with_float64_retry(decompose, source.like, method.needs_float64, bits)
        with float64_allowed(source.like), full_precision(source.like):
            refuse_if_failed(status_in(method.spectrum(reduced), source.like), source, fixed, options)
            kept = whole.as_dtype(source.like)
    widened = whole.like.dtype != source.like.dtype
    return Prepared(source, kept, fixed, options, widened, {(None, whole.like.dtype): reduced})


def prepared_source(prepared: Prepared) -> DataSet:
    """Return the data that were prepared."""
    return prepared._source


def require_suitable(
    prepared: Prepared, source: DataSet, fixed: FixedParameters, weights: Any, options: Options
) -> None:
    """Refuse a fit that asks something else of a background than it was prepared for."""
    if weights is not None:
        raise ValueError(f"{source.name} is prepared, so its weights are fixed. Give them to pss.prepare.")
    require_rows_for_heavy_tails(source, options)
    before, now = _shared_settings(prepared._options), _shared_settings(options)
    for name in before:
        if (mine := before[name]) != (wanted := now[name]):
            raise ValueError(
                f"{source.name} was prepared with {name}={mine!r}, but this fit has {name}={wanted!r}. "
                "Pass the same value to pss.prepare and pss.fit."
            )
    if fixed.rank is not None or fixed.noise is not None:
        raise ValueError(f"{source.name} is prepared, so its rank and noise level are fixed. Give them to pss.prepare.")
    if source.like.dtype != prepared._source.like.dtype:
        raise TypeError(
            f"{source.name} was prepared in {prepared._source.like.dtype}, but this fit is in {source.like.dtype}. "
            "Convert the target, or prepare the background in that type."
        )


def _shared_settings(options: Options) -> dict[str, Any]:
    """Return the options that `prepare` and a fit must agree on."""
    rescales = method_for(options).rescales_rows(options)
    return {
        "method": options.method,
        "center": options.center,
        "heavy_tails": rescales,
        "time_series": options.time_series,
    }


def reduced_for(prepared: Prepared, source: DataSet, reordered: bool) -> ReducedBackground:
    """Return the decomposition, with the order of the features and the floating type that `source` has."""
    key, kept = (source.labels if reordered else None, source.like.dtype), prepared._reduced
    if prepared._widened and source.like.dtype == prepared._source.like.dtype and not reordered:
        # Float64 is out of this fit's reach, as in a trace of JAX before 0.8, where no rank could be found again.
        spec = OutputSpec.like(source.like, (), ())
        return map_arrays(lambda x: spec.cast(x, x.ndim) if is_array(x) else x, next(iter(kept.values())))
    if (reduced := kept.get(key)) is None:
        reduced = method_for(prepared._options).reduce(source.without_labels(), prepared._fixed, prepared._options)
        for other in list(kept)[1:]:
            kept.pop(other, None)
        kept[key] = reduced
    return reduced

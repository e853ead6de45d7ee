"""A background that is decomposed once and used in many fits."""

from dataclasses import dataclass, replace
from typing import Any

from pss._backend.arrays import Array, is_array
from pss._backend.precision import float64_allowed, full_precision, outside_inference_mode
from pss._backend.tracing import map_arrays
from pss._core.failures import refuse_if_failed
from pss._core.precision import in_enough_precision
from pss._input.containers import unwrap
from pss._input.dataset import DataSet
from pss._input.rows import Rows
from pss._input.user_warnings import warn
from pss._methods import method_for
from pss._outcome.building import Form, status_in
from pss._settings.known import Known, checked, require_rows_for_heavy_tails
from pss._settings.options import KEYWORDS, Options
from pss._steps.gaps import completed
from pss._version import __version__


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A decomposed background, made by `pss.prepare`. Pass it to `pss.fit` in place of the data.

    `pss.save` stores its data and options, and `pss.load` prepares it again.
    """

    _given: DataSet  # as it was read, with its weights
    _source: DataSet  # with any gaps filled
    _known: Known
    _options: Options
    _widened: bool  # it was decomposed in float64, though its data are in float32
    _reduced: dict[Any, Any]  # by the order of the features and the floating type: its own, and the last other one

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
    source = state.get("_given", state["_source"])
    if "_known" not in state:  # the first release, which also held a sparse matrix as it was given
        warn("This Prepared was pickled without its rank= and noise=. If any was given, prepare it again.")
        if isinstance(source, Rows):
            source = replace(source, data=unwrap(source.data, source.name).values)
    return decompose_background(source, state.get("_known", Known()), options)


def _maker(options: Options) -> tuple[str, int]:
    return __version__, method_for(options).revision


def prepare_data(source: DataSet, known: Known, weights: Any, options: Options) -> Prepared:
    """Check a background against its options, and decompose it."""
    with outside_inference_mode(), full_precision(source.like):
        source, known = checked(source, known, weights, options, method_for(options).fewest_eigenvalues)
    return decompose_background(source, known, options)


def decompose_background(source: DataSet, known: Known, options: Options) -> Prepared:
    """Decompose a background that has been checked and has its weights."""
    method = method_for(options)

    def decomposed(working: Array) -> tuple[DataSet, Any]:
        (whole,) = completed([source.in_type(working)], [True], options)
        return whole, method.reduce(whole.unnamed(), known, options)

    def bits(found: tuple[DataSet, Any]) -> tuple[Array, Array]:
        spectrum = method.spectrum(found[1])
        return spectrum.status, spectrum.cautions

    with outside_inference_mode():
        whole, reduced = in_enough_precision(decomposed, source.like, method.needs_float64, bits)
        with float64_allowed(source.like), full_precision(source.like):
            refuse_if_failed(status_in(method.spectrum(reduced), source.like), source, known, options)
            kept = whole.in_type(source.like)
    widened = whole.like.dtype != source.like.dtype
    return Prepared(source, kept, known, options, widened, {(None, whole.like.dtype): reduced})


def prepared_source(prepared: Prepared) -> DataSet:
    """Return the data that were prepared."""
    return prepared._source


def require_suitable(prepared: Prepared, source: DataSet, known: Known, weights: Any, options: Options) -> None:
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
    if known.rank is not None or known.noise is not None:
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


def reduced_for(prepared: Prepared, source: DataSet, reordered: bool) -> Any:
    """Return the decomposition, with the order of the features and the floating type that `source` has."""
    key, kept = (source.labels if reordered else None, source.like.dtype), prepared._reduced
    if prepared._widened and source.like.dtype == prepared._source.like.dtype and not reordered:
        # Float64 is out of this fit's reach, as in a trace of JAX before 0.8, where no rank could be found again.
        form = Form.like(source.like, (), ())
        return map_arrays(lambda x: form.of(x, x.ndim) if is_array(x) else x, next(iter(kept.values())))
    if (reduced := kept.get(key)) is None:
        reduced = method_for(prepared._options).reduce(source.unnamed(), prepared._known, prepared._options)
        for other in list(kept)[1:]:
            kept.pop(other, None)
        kept[key] = reduced
    return reduced

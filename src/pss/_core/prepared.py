"""A background that is decomposed once and used in many fits."""

from dataclasses import dataclass
from typing import Any

from pss._backend.arrays import is_array
from pss._backend.tracing import map_arrays
from pss._input.dataset import DataSet
from pss._methods import method_for
from pss._outcome.building import Form
from pss._settings.known import Known, require_rows_for_heavy_tails
from pss._settings.options import Options


@dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """A decomposed background, made by `pss.prepare`. Pass it to `pss.fit` in place of the data."""

    _source: DataSet  # with any gaps filled
    _known: Known
    _options: Options
    _widened: bool  # it was decomposed in float64, though its data are in float32
    _reduced: dict[Any, Any]  # by the order of the features and the floating type: its own, and the last other one

    def __repr__(self) -> str:
        return f"Prepared(n={self._source.n}, p={self._source.p}, method={self._options.method!r})"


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

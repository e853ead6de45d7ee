"""Operations on the fields of a `Fit` that hold for any number of backgrounds, such as removing its padding."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pss._backend.linalg import read_counts
from pss._backend.tracing import first_columns
from pss._input.labels import BatchAxis, Labels
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance, last_nonzero, with_input_format
from pss._result.status import Diagnostics

if TYPE_CHECKING:
    from pss._result.fit import Fit


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Return a field that has a value for each background as a tuple, however many backgrounds there are."""
    return value if isinstance(value, tuple) else () if value is None else (value,)


def _in_same_form(value: Any, values: list[Any]) -> Any:
    return tuple(values) if isinstance(value, tuple) else values[0] if values else None


def _with_covariances(function: Callable[[Covariance], Covariance], fit: "Fit") -> "Fit":
    """Return the fit with `function` applied to each of its covariances in turn."""
    anomaly = fit._anomaly
    return replace(
        fit,
        covariance=function(fit.covariance),
        background_covariance=_in_same_form(
            fit.background_covariance, [function(c) for c in as_tuple(fit.background_covariance)]
        ),
        _anomaly=anomaly and replace(anomaly, covariances=tuple(map(function, anomaly.covariances))),
    )


def fit_with_input_format(
    fit: "Fit", labels: Labels | None, allow_missing: bool, batch_axes: tuple[BatchAxis, ...]
) -> "Fit":
    """Apply `with_input_format` to each covariance of a fit."""
    if (labels, allow_missing, batch_axes) == (
        fit.covariance._labels,
        fit.covariance._scores_gaps,
        fit.covariance._batch_labels,
    ):
        return fit
    return _with_covariances(lambda covariance: with_input_format(covariance, labels, allow_missing, batch_axes), fit)


def diagnostics_of(fit: "Fit") -> Diagnostics:
    """Return the status and cautions of a fit."""
    return Diagnostics(fit.status, fit._cautions, fit._wild_rows, fit._places)


def present_bits(diagnostics: Diagnostics) -> tuple[int, int]:
    """Return the status bits, and the caution bits, that any member of a batch has."""
    both = np.array(read_counts([diagnostics.status, diagnostics.cautions]), int).reshape(2, -1)
    status, cautions = np.bitwise_or.reduce(both, axis=1).tolist()
    return status, cautions


def remove_padding(fit: "Fit") -> tuple["Fit", int, int]:
    """Cut a single fit's arrays to their ranks. Also return its status and caution bits, read at the same time."""
    covariances = [
        fit.covariance,
        *as_tuple(fit.background_covariance),
        *(fit._anomaly.covariances if fit._anomaly else ()),
    ]
    widths = [covariance._used_width() for covariance in covariances]
    scored = None if fit._lengths is None or fit._anomaly is None else last_nonzero(fit._anomaly.weights)
    sizes = [x for x in (fit._lengths, scored, fit._sizes) if x is not None]
    ranks = [fit.target_rank, fit.shared_rank, *as_tuple(fit.background_rank), *fit.shared_ranks]
    read = iter(read_counts([fit.status, fit._cautions, *ranks, *widths, *sizes]))
    status, cautions, rank, shared = (next(read) for _ in range(4))
    their_ranks, their_shared = ([next(read) for _ in fit.shared_ranks] for _ in range(2))

    fit = _with_covariances(lambda covariance: covariance._truncate(next(read)), fit)
    if fit._lengths is not None:
        fit = replace(
            fit, _lengths=None, _anomaly=_with_own_rows(fit._anomaly, next(read), 0 if scored is None else next(read))
        )
    columns = {
        "target_spikes": [rank],
        "target_shared": [rank],
        "shared_basis": [shared],
        "distinct_basis": [rank - shared],
        "background_spikes": their_ranks,
        "background_shared": their_ranks,
        "background_distinct_basis": [own - common for own, common in zip(their_ranks, their_shared, strict=True)],
        "cosines": [min(rank, own) for own in their_ranks],
    }
    changes: dict[str, Any] = {}
    if rows := list(read):  # rows of weight 0 do not count
        changes["n_target"] = rows[0]
        changes["n_background"] = tuple(rows[1:]) if isinstance(fit.n_background, tuple) else sum(rows[1:])
        eigenvalues = [max(1, n - fit.center) for n in rows]
        columns |= {"target_eigenvalues": eigenvalues[:1], "background_eigenvalues": eigenvalues[1:]}
    for name, kept in columns.items():
        value = getattr(fit, name)
        changes[name] = _in_same_form(
            value, [first_columns(x, width) for x, width in zip(as_tuple(value), kept, strict=True)]
        )
    return replace(fit, **changes), status, cautions


def _with_own_rows(model: AnomalyModel | None, rows: int, scored: int) -> AnomalyModel | None:
    """Cut the padding that a stack has added. A member that had no scores of its own rows has 0 `rows`."""
    if model is None:
        return None
    return replace(
        model,
        scores=first_columns(model.scores, scored),
        weights=first_columns(model.weights, scored),
        own_scores=None if model.own_scores is None or not rows else first_columns(model.own_scores, rows),
        fingerprints=None if model.fingerprints is None else first_columns(model.fingerprints.mT, scored).mT,
    )

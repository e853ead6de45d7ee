"""The members of a fit, and moves on them for any number of backgrounds. `Fit` documents them, and adds methods."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pss._backend.arrays import AnyArray, Array
from pss._backend.linalg import read_counts
from pss._backend.tracing import STATIC, first_columns
from pss._input.labels import Labels, Members
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance, last_nonzero, reading
from pss._result.status import Findings


class Offers(NamedTuple):
    """What the fits of a method have, beyond the members of all."""

    held_out_scores: bool  # for anomalies
    noise_for_each_feature: bool  # so that its eigenvalues are those of rescaled data
    whole_spectrum: bool  # its covariance may follow the eigenvalues far under the spikes


OFFERS = {
    "paper": Offers(held_out_scores=False, noise_for_each_feature=False, whole_spectrum=False),
    "adaptive": Offers(held_out_scores=True, noise_for_each_feature=True, whole_spectrum=True),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
    """The data of a `Fit`."""

    target_rank: AnyArray
    background_rank: AnyArray
    shared_rank: AnyArray
    shared_ranks: tuple[AnyArray, ...]
    target_noise: AnyArray
    background_noise: AnyArray | None
    target_spikes: AnyArray
    background_spikes: AnyArray
    target_shared: AnyArray
    background_shared: AnyArray
    target_eigenvalues: AnyArray
    background_eigenvalues: AnyArray | None
    target_threshold: AnyArray
    background_threshold: AnyArray | None
    cosines: AnyArray
    cutoff: AnyArray
    alpha: AnyArray
    iterations: AnyArray
    converged: AnyArray
    status: AnyArray
    blend: AnyArray | None
    shared_basis: AnyArray
    distinct_basis: AnyArray
    background_distinct_basis: AnyArray
    covariance: Covariance
    background_covariance: Any
    _cautions: Array
    _anomaly: AnomalyModel | None = None
    _gain: Array | None = None
    _wild_rows: Array | None = None  # (..., 2): `status.LongestRows`
    _sizes: Array | None = None  # (..., data sets): the rows that count, after weights or stacking
    _places: Array | None = None  # (..., 6): `status.Culprits`
    _lengths: Array | None = None  # (...): the target's rows, absent ones too, where those of a stack's members differ
    method: str = field(metadata=STATIC)
    center: bool = field(metadata=STATIC)
    n_target: int = field(metadata=STATIC)
    n_background: Any = field(metadata=STATIC)


Record = TypeVar("Record", bound=FitRecord)


def each(member: Any) -> tuple[Any, ...]:
    """Return a member that belongs to the backgrounds as a tuple, however many there are."""
    return member if isinstance(member, tuple) else () if member is None else (member,)


def _like(member: Any, values: list[Any]) -> Any:
    return tuple(values) if isinstance(member, tuple) else values[0] if values else None


def _with_covariances(function: Callable[[Covariance], Covariance], fit: Record) -> Record:
    """Return the fit with `function` applied to each of its covariances in turn."""
    anomaly = fit._anomaly
    return replace(
        fit,
        covariance=function(fit.covariance),
        background_covariance=_like(fit.background_covariance, [function(c) for c in each(fit.background_covariance)]),
        _anomaly=anomaly and replace(anomaly, covariances=tuple(map(function, anomaly.covariances))),
    )


def reading_as(fit: Record, labels: Labels | None, gaps: bool, members: tuple[Members, ...]) -> Record:
    """Return the fit, set to read rows as its data were read."""
    if (labels, gaps, members) == (fit.covariance._labels, fit.covariance._scores_gaps, fit.covariance._batch_labels):
        return fit
    return _with_covariances(lambda covariance: reading(covariance, labels, gaps, members), fit)


def findings_of(fit: FitRecord) -> Findings:
    """Return what the user of a fit may have to hear of."""
    return Findings(fit.status, fit._cautions, fit._wild_rows, fit._places)


def present_bits(findings: Findings) -> tuple[int, int]:
    """Return the status bits, and the caution bits, that any member of a batch has."""
    both = np.array(read_counts([findings.status, findings.cautions]), int).reshape(2, -1)
    status, cautions = np.bitwise_or.reduce(both, axis=1).tolist()
    return status, cautions


def unpadded(fit: Record) -> tuple[Record, int, int]:
    """Cut a single fit's members to their ranks. Also return its status and caution bits, read in the same wait."""
    covariances = [
        fit.covariance,
        *each(fit.background_covariance),
        *(fit._anomaly.covariances if fit._anomaly else ()),
    ]
    widths = [covariance._used_width() for covariance in covariances]
    scored = None if fit._lengths is None or fit._anomaly is None else last_nonzero(fit._anomaly.weights)
    sizes = [x for x in (fit._lengths, scored, fit._sizes) if x is not None]
    ranks = [fit.target_rank, fit.shared_rank, *each(fit.background_rank), *fit.shared_ranks]
    read = iter(read_counts([fit.status, fit._cautions, *ranks, *widths, *sizes]))
    status, cautions, rank, shared = (next(read) for _ in range(4))
    their_ranks, their_shared = ([next(read) for _ in fit.shared_ranks] for _ in range(2))

    fit = _with_covariances(lambda covariance: covariance._narrowed(next(read)), fit)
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
        member = getattr(fit, name)
        changes[name] = _like(member, [first_columns(x, width) for x, width in zip(each(member), kept, strict=True)])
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

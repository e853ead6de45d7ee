"""Moves on the members of a fit, whatever the number of backgrounds."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pss._backend.arrays import Array, namespace, read_counts
from pss._backend.constants import positions
from pss._backend.tracing import first_columns, fused
from pss._result.anomaly import AnomalyModel
from pss._result.covariance import Covariance

if TYPE_CHECKING:
    from pss._result.fit import Fit


def each(member: Any) -> tuple[Any, ...]:
    """Return a member that belongs to the backgrounds as a tuple, however many there are."""
    return member if isinstance(member, tuple) else () if member is None else (member,)


def _like(member: Any, values: list[Any]) -> Any:
    return tuple(values) if isinstance(member, tuple) else values[0] if values else None


def map_covariances(
    function: Callable[[Covariance], Covariance], fit: "Fit", anomaly: AnomalyModel | None
) -> dict[str, Any]:
    """Return the members that hold a covariance, with `function` applied to each in turn."""
    return {
        "covariance": function(fit.covariance),
        "background_covariance": _like(
            fit.background_covariance, [function(c) for c in each(fit.background_covariance)]
        ),
        "_anomaly": anomaly and replace(anomaly, covariances=tuple(map(function, anomaly.covariances))),
    }


def without_padding(fit: "Fit", anomaly: AnomalyModel | None, others: list[Array]) -> tuple["Fit", list[int]]:
    """Cut a single fit's members to their ranks. Also read the `others`, in the same wait for the device."""
    covariances = [fit.covariance, *each(fit.background_covariance), *(anomaly.covariances if anomaly else ())]
    counts = [fit.target_rank, fit.shared_rank, *each(fit.background_rank), *fit.shared_ranks]
    read = iter(read_counts([*counts, *_widths([covariance.excess for covariance in covariances]), *others]))
    rank, shared = next(read), next(read)
    ranks, shared_ranks = ([next(read) for _ in fit.shared_ranks] for _ in range(2))

    def cut(member: Any, widths: list[int]) -> Any:
        return _like(member, [first_columns(x, width) for x, width in zip(each(member), widths, strict=True)])

    def narrowed(covariance: Covariance) -> Covariance:
        width = next(read)
        return replace(
            covariance, basis=first_columns(covariance.basis, width), excess=first_columns(covariance.excess, width)
        )

    members = {
        "target_spikes": [rank],
        "target_shared": [rank],
        "shared_basis": [shared],
        "distinct_basis": [rank - shared],
        "background_spikes": ranks,
        "background_shared": ranks,
        "background_distinct_basis": [own - common for own, common in zip(ranks, shared_ranks, strict=True)],
        "cosines": [min(rank, own) for own in ranks],
    }
    changes = {name: cut(getattr(fit, name), widths) for name, widths in members.items()}
    return replace(fit, **changes, **map_covariances(narrowed, fit, anomaly)), list(read)


@fused
def _widths(excesses: list[Array]) -> list[Array]:
    """Return how many columns of each covariance are in use."""
    xp = namespace(excesses[0])
    places = positions(max(excess.shape[-1] for excess in excesses) + 1, excesses[0])
    return [
        xp.max(xp.where(excess != 0, places[1 : excess.shape[-1] + 1], 0)) if excess.shape[-1] else places[0]
        for excess in excesses
    ]

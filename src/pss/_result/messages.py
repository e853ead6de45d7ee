"""Status and caution bits in words, for summaries and warnings."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from pss._backend.arrays import to_numpy
from pss._input.suspicions import warn
from pss._result.status import BACKGROUND_SHIFT, GRAVE, Caution, Status


class FitWarning(UserWarning):
    """The answer is probably wrong. `Fit.cautions` has the same signs, and milder ones, with their codes."""


class Notice(str):
    """A stable code, with the message that explains it."""

    message: str
    grave: bool  # it raises a `FitWarning`

    def __new__(cls, code: str, message: str = "", grave: bool = False) -> Self:
        notice = super().__new__(cls, code)
        notice.message, notice.grave = message, grave
        return notice

    @property
    def code(self) -> str:
        return str(self)


_EITHER_SIDE: dict[type, dict[int, str]] = {
    Status: {
        Status.TARGET_NOT_FINITE: "The {side} holds NaN or infinity, so the covariances are NaN.",
        Status.TARGET_NO_NOISE: "The {side} has no noise, so the covariances are NaN.",
        Status.TARGET_MAX_RANK: "The {side} has more spikes than max_rank, and the weakest were left out. Raise it.",
    },
    Caution: {
        Caution.TARGET_WEAK_SPIKES: (
            "The {side}'s given rank includes spikes at or under the bulk edge. They carry no direction, and "
            "stayed out of the shared search."
        ),
        Caution.TARGET_DEAD_FEATURES: (
            "Many of the {side}'s columns are constant, which biases its noise level and rank. Drop them, or "
            "use method='adaptive'."
        ),
        Caution.TARGET_COARSE_FLOATS: (
            "The {side}'s largest spike is so far above its noise that rounding blurs the weak ones. Use float64."
        ),
        Caution.TARGET_FELL_BACK: (
            "The iterative solver could not vouch for the {side}, so the exact one was used; or if the data are "
            "sparse, their weakest spikes are approximate."
        ),
        Caution.TARGET_WILD_ROW: (
            "Row {row} of the {side}, counting from 0, dwarfs the others and dominates the estimate. Check its units, "
            "or leave it out."
        ),
        Caution.TARGET_FAINT_FEATURES: (
            "A column of the {side} varies far less than the noise level that the paper's method gives to all, so "
            "its variance is overstated. Drop or rescale it, or use method='adaptive'."
        ),
    },
}
_WHOLE_FIT: dict[type, dict[int, str]] = {
    Status: {
        Status.SHARED_RANK_LOWERED: "shared_rank was lowered to the number of spikes that both data sets show.",
    },
    Caution: {
        Caution.CUTOFF_TOO_HIGH: (
            "The cutoff has degenerated: nothing is shared despite large cosines. Try method='adaptive', "
            "a margin, or shared_rank."
        ),
        Caution.CUTOFF_NEAR_CHANCE: (
            "The cutoff has degenerated: it is near the cosine that unrelated subspaces reach by chance, so "
            "the shared rank may be too high. Try method='adaptive'."
        ),
        Caution.CYCLED: "Algorithm 1 did not converge: it cycled between ranks, and stopped at the first repeat.",
        Caution.NEARLY_SHARED: (
            "Nothing is shared despite large cosines: the subspaces lie close, but further apart than noise "
            "explains. The covariance may borrow from the background all the same."
        ),
        Caution.NO_FLOOR: (
            "Spikes take up half of a spectrum, where the count stops: it has no flat floor, and its rank means little."
        ),
        Caution.SHARED_ROWS: (
            "Some of the target's rows also stand in the background, which therefore counted for less. "
            "Remove them from the background."
        ),
    },
}


def notices(status: np.ndarray, cautions: np.ndarray, wild_rows: np.ndarray | None = None) -> tuple[Notice, ...]:
    """Put status and caution bits in words; for a batch, say which members they concern."""
    found = []
    for kind, bits in [(Status, status), (Caution, cautions)]:
        texts = dict(_WHOLE_FIT[kind])
        for bit, text in _EITHER_SIDE[kind].items():
            texts[int(bit)] = text.replace("{side}", "target")
            texts[int(bit) << BACKGROUND_SHIFT] = text.replace("{side}", "background")
        for bit, text in sorted(texts.items()):
            members = np.argwhere(np.atleast_1d(bits) & int(bit))
            if not len(members):
                continue
            code = str(kind(bit).name).lower()
            if "{row}" in text and wild_rows is not None:
                text = text.format(row=np.atleast_2d(wild_rows)[(*members[0], int(code.startswith("background")))])
            if bits.ndim:
                first = ", ".join(str(tuple(m) if len(m) > 1 else m[0]) for m in members[:3].tolist())
                text += f" ({len(members)} of {bits.size} members: {first}{', ...' if len(members) > 3 else ''})"
            found.append(Notice(code, text, kind is Status or bool(bit & GRAVE)))
    return tuple(found)


def warn_of(found: Iterable[Notice]) -> None:
    """Raise a warning for each grave sign."""
    for notice in found:
        if notice.grave:
            warn(notice.message, FitWarning)


def warn_of_status(status: Any) -> None:
    """Raise a warning for each status bit that is set."""
    bits = to_numpy(status)
    warn_of(notices(bits, 0 * bits))

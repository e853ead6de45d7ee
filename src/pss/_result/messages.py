"""Status and caution bits in words, for summaries and warnings."""

import warnings
from typing import Any

import numpy as np

from pss._backend.arrays import to_numpy
from pss._result.status import BACKGROUND_SHIFT, Caution, Status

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
        Caution.TARGET_FELL_BACK: "The iterative solver could not vouch for the {side}, so the exact one was used.",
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
            "explains. The covariance borrows from the background all the same."
        ),
        Caution.NO_FLOOR: (
            "Spikes take up half of a spectrum, where the count stops: it has no flat floor, and its rank means little."
        ),
        Caution.SHARED_ROWS: (
            "Some of the target's rows also stand in the background, which therefore got less say. "
            "Remove them from the background."
        ),
    },
}


def messages(bits: np.ndarray, kind: Any) -> list[str]:
    """Put status or caution bits in words; for a batch, say which members they concern."""
    texts = dict(_WHOLE_FIT[kind])
    for bit, text in _EITHER_SIDE[kind].items():
        texts[int(bit)] = text.format(side="target")
        texts[int(bit) << BACKGROUND_SHIFT] = text.format(side="background")
    found = []
    for bit, text in sorted(texts.items()):
        members = np.argwhere(np.atleast_1d(bits) & int(bit))
        if len(members):
            first = ", ".join(str(tuple(m) if len(m) > 1 else m[0]) for m in members[:3].tolist())
            more = ", ..." if len(members) > 3 else ""
            found.append(f"{text} ({len(members)} of {bits.size} members: {first}{more})" if bits.ndim else text)
    return found


def warn_of(bits: Any, kind: Any, stacklevel: int = 3) -> None:
    """Raise a warning for each status or caution bit that is set."""
    for text in messages(to_numpy(bits), kind):
        warnings.warn(text, UserWarning, stacklevel=stacklevel)

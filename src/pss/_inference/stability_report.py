"""The result of `pss.stability`, and its summary in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pss._backend.arrays import AnyArray, Array, copy_of, to_numpy
from pss._input.labels import Labels, abbreviate

HIGH_AGREEMENT, LOW_AGREEMENT = 0.5, 0.25
"""The agreement above which halves find the same direction, and that under which they do not."""

RECURRING = 0.8
"""The fraction of halves in which a feature must be among the top to be reported."""


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The result of `pss.stability`. Its arrays have the input's namespace, device and floating type.

    Attributes
    ----------
    agreement : array, shape (components,)
        The median absolute cosine between the directions that two disjoint halves of the rows give.
    frequencies : array or frame, shape (p, components)
        The fraction of halves in which a feature is among the `top` loadings. After named data, a frame.
    shared_ranks : array, shape (reps,)
        Of fits to nine tenths of the rows.
    """

    agreement: AnyArray
    shared_ranks: AnyArray
    _frequencies: Array
    _labels: Labels | None
    _onto: str
    _top: int
    _shared_rank: int | None  # of all rows; None if there is no background

    @property
    def frequencies(self) -> Any:
        frequencies = copy_of(self._frequencies)
        if self._labels is None or not isinstance(frequencies, np.ndarray):
            return frequencies
        return self._labels.table(frequencies, [f"{self._onto}{i}" for i in range(len(self.agreement))])

    def __repr__(self) -> str:
        ranks = to_numpy(self.shared_ranks)
        lines = [f"Stability of the {self._onto} subspace, over {len(ranks)} ways to halve the rows"]
        for component, agreement in enumerate(to_numpy(self.agreement)):
            lines += [f"  component {component}: {_verdict(agreement)} (agreement {agreement:.2f})"]
            lines += [f"    {self._recurring(component)}"]
        if self._shared_rank is not None:
            same = int(np.sum(ranks == self._shared_rank))
            spread = "" if same == len(ranks) else f", and runs from {ranks.min()} to {ranks.max()}"
            lines += [
                f"  shared rank: {self._shared_rank} on all rows. Without a tenth of them it stays so in {same} of "
                f"{len(ranks)} fits{spread}"
            ]
        return "\n".join(lines)

    def _recurring(self, component: int) -> str:
        names = [name for name, frequency in most_frequent(self, component) if recurs(frequency)]
        among = f"among the top {self._top} in {RECURRING:.0%} of the halves"
        if not names:
            return f"no feature is {among}, so report none"
        return f"{len(names)} {'feature is' if len(names) == 1 else 'features are'} {among}: {abbreviate(names)}"


def recurs(frequency: float) -> bool:
    """Tell whether a frequency, in whatever floating type it was rounded, is high enough to report."""
    return frequency >= RECURRING * (1 - 1e-6)


def most_frequent(report: Stability, component: int) -> list[tuple[Any, float]]:
    """Return the name and the frequency of each feature that any half has selected, most frequent first."""
    frequencies = to_numpy(report._frequencies)[:, component]
    names = range(len(frequencies)) if report._labels is None else report._labels.names
    return [
        (names[i], float(frequencies[i]))
        for i in np.argsort(-frequencies, kind="stable")[: np.count_nonzero(frequencies)]
    ]


def _verdict(agreement: float) -> str:
    if agreement > HIGH_AGREEMENT:
        return "disjoint halves find much the same direction"
    return (
        "disjoint halves agree only in part"
        if agreement > LOW_AGREEMENT
        else "disjoint halves find different directions"
    )

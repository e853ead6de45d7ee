"""The spiked model that a simulation draws from, and the paper's own designs."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, Unpack

import numpy as np

from pss._input.option_checks import host_numbers, one_of, real_number, short_repr, switch, whole_number


@dataclass(frozen=True)
class Design:
    """Two spiked covariances at unit noise, and how many rows to draw from each.

    The spiked directions, and the rotation, are drawn uniformly and anew in each replication.

    Parameters
    ----------
    p, n_target, n_background : int
        Features, and the rows of each data set.
    target_spikes, background_spikes : sequence of float
        Eigenvalues above 1, decreasing.
    target_shared, background_shared : sequence of int
        Positions, from 0, of the spikes that span the shared subspace; equally many on both sides.
    distinct_cosines : sequence of float
        The cosine, from 0 to under 1, between the j-th distinct directions of the two sets. Directions
        that it does not reach are orthogonal.
    rotation : bool
        Whether the background's shared eigenvectors are a random rotation of the target's, or the same.
    tilt : float
        The principal angle, in radians, between the two sets' shared subspaces; above 0 the model is
        misspecified.
    student_t : float, optional
        Degrees of freedom, above 2, for multivariate Student-t rows with the same covariance.
    autocorrelation : float
        Of each row with the next, between -1 and 1. Each set is then a stationary first-order autoregression with the
        same covariance. With `student_t` its rows get independent scales, which lowers their correlation a little.

    Raises
    ------
    ValueError, TypeError
        For an impossible design.
    """

    p: int
    n_target: int
    n_background: int
    target_spikes: tuple[float, ...]
    background_spikes: tuple[float, ...]
    target_shared: tuple[int, ...] = ()
    background_shared: tuple[int, ...] = ()
    distinct_cosines: tuple[float, ...] = ()
    rotation: bool = True
    tilt: float = 0.0
    student_t: float | None = None
    autocorrelation: float = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: whole_number(getattr(self, name), name, minimum=1) for name in ("p", "n_target", "n_background")
        }
        for side in ("target", "background"):
            spikes = checked[f"{side}_spikes"] = _spikes(getattr(self, f"{side}_spikes"), f"{side}_spikes")
            checked[f"{side}_shared"] = _positions(getattr(self, f"{side}_shared"), side, len(spikes))
        checked["distinct_cosines"] = tuple(map(float, _sequence(self.distinct_cosines, "distinct_cosines")))
        checked["rotation"] = switch(self.rotation, "rotation")
        checked["tilt"] = real_number(self.tilt, "tilt, in radians,", maximum=math.pi / 2)
        checked["student_t"] = degrees_of_freedom(self.student_t)
        checked["autocorrelation"] = stationary_correlation(self.autocorrelation)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_geometry()

    @property
    def shared_rank(self) -> int:
        """The dimension of the shared subspace."""
        return len(self.target_shared)

    def _check_geometry(self) -> None:
        if self.shared_rank != len(self.background_shared):
            raise ValueError(
                f"target_shared names {self.shared_rank} spikes and background_shared "
                f"{len(self.background_shared)}, but both span one subspace. Name equally many."
            )
        pairs = min(len(self.target_spikes), len(self.background_spikes)) - self.shared_rank
        if len(self.distinct_cosines) > pairs:
            raise ValueError(
                f"distinct_cosines has {len(self.distinct_cosines)} entries, but there are only {pairs} pairs "
                "of distinct directions. Give fewer."
            )
        if not all(0 <= cosine < 1 for cosine in self.distinct_cosines):
            raise ValueError(
                f"distinct_cosines must lie from 0 to under 1; got {self.distinct_cosines}. A direction with a "
                "cosine of 1 is shared: name it in target_shared and background_shared."
            )
        if self.tilt and not self.shared_rank:
            raise ValueError("tilt needs a shared subspace to tilt, but nothing is shared. Leave it out.")
        if (needed := span_of(self)) > self.p:
            raise ValueError(f"p={self.p} is too small: the spikes span {needed} dimensions. Raise p or drop spikes.")


def degrees_of_freedom(student_t: Any) -> float | None:
    """Return the option `student_t`, checked. Infinity, which a sweep's table has for Gaussian rows, is None."""
    if student_t is None or (isinstance(student_t, float) and student_t == math.inf):
        return None
    if (degrees := real_number(student_t, "student_t")) <= 2:
        raise ValueError(f"student_t={degrees:g} has no finite covariance. Choose more than 2.")
    return degrees


def stationary_correlation(autocorrelation: Any) -> float:
    """Return the option `autocorrelation`, checked."""
    value = host_numbers(autocorrelation, "autocorrelation", "iuf", "a number")
    if value.ndim or not -1 < value < 1:
        raise ValueError(
            f"autocorrelation={short_repr(autocorrelation)} gives no stationary series. Choose one number "
            "between -1 and 1."
        )
    return float(value)


def span_of(design: Design) -> int:
    """Return the dimension that the spiked directions of both sets span."""
    return len(design.target_spikes) + len(design.background_spikes) - (0 if design.tilt else design.shared_rank)


def distinct_positions(spikes: tuple[float, ...], shared: tuple[int, ...]) -> list[int]:
    """Return the positions of the spikes that are not shared."""
    return [i for i in range(len(spikes)) if i not in shared]


def log_spaced(first: float, last: float, count: int) -> tuple[float, ...]:
    """Return spikes whose logarithms are equally spaced, as in the paper."""
    return tuple(np.exp(np.linspace(first, last, count)).tolist())


def _sequence(value: Any, name: str) -> np.ndarray:
    numbers = host_numbers(value, name, "iuf", "a sequence of numbers")
    if numbers.ndim != 1 or not np.all(np.isfinite(numbers)):
        raise ValueError(f"{name} must be a sequence of finite numbers; got {short_repr(value)}.")
    return numbers


def _spikes(value: Any, name: str) -> tuple[float, ...]:
    spikes = _sequence(value, name).astype(float)
    if np.any(spikes <= 1):
        raise ValueError(
            f"{name} holds {spikes.min():g}, but a spike must exceed the noise level, 1. Drop or raise it."
        )
    if np.any(np.diff(spikes) > 0):
        raise ValueError(f"{name} must be decreasing, since positions refer to that order. Sort it, largest first.")
    return tuple(spikes.tolist())


def _positions(value: Any, side: str, spikes: int) -> tuple[int, ...]:
    positions = _sequence(value, f"{side}_shared").tolist()
    if len(set(positions)) < len(positions) or any(position not in range(spikes) for position in positions):
        raise ValueError(
            f"{side}_shared is {value!r}, but must hold different positions among the {spikes} {side}_spikes. "
            "Count them from 0."
        )
    return tuple(int(position) for position in positions)


_TARGET, _BACKGROUND = log_spaced(3.5, 1, 9), log_spaced(4, 1, 12)
_MIXED_X, _MIXED_Y = (1, 3, 4, 5, 6), (2, 3, 4, 7, 10)
_MAIN = {"target_spikes": _TARGET, "background_spikes": _BACKGROUND}
_LEADING = {"target_shared": range(5), "background_shared": range(5)}
_MIXED = _MAIN | {"target_shared": _MIXED_X, "background_shared": _MIXED_Y}
_OVERLAP = {"distinct_cosines": np.linspace(0.3, 0.1, 4)}
_ALL_SHARED = _LEADING | {
    "target_spikes": [_TARGET[i] for i in _MIXED_X],
    "background_spikes": [_BACKGROUND[i] for i in _MIXED_Y],
}

PaperDesign = Literal[
    "top", "top_overlap", "mixed", "mixed_overlap", "model_1", "model_2", "model_3", "model_4", "nothing_shared",
    "all_shared",
]  # fmt: skip
_PAPER_DESIGNS: dict[PaperDesign, dict[str, Any]] = {
    "top": _MAIN | _LEADING,
    "top_overlap": _MAIN | _LEADING | _OVERLAP,
    "mixed": _MIXED,
    "mixed_overlap": _MIXED | _OVERLAP,
    "model_1": _MIXED | {"rotation": False, "tilt": math.pi / 36},
    "model_2": _MIXED | {"rotation": False},
    "model_3": _ALL_SHARED,
    "model_4": _ALL_SHARED | {"rotation": False},
    "nothing_shared": {
        "target_spikes": [_TARGET[i] for i in distinct_positions(_TARGET, _MIXED_X)],
        "background_spikes": [_BACKGROUND[i] for i in distinct_positions(_BACKGROUND, _MIXED_Y)],
    },
    "all_shared": _ALL_SHARED,
}


class _Changes(TypedDict, total=False):
    """The fields of `Design`, but for p."""

    n_target: int
    n_background: int
    target_spikes: Any
    background_spikes: Any
    target_shared: Any
    background_shared: Any
    distinct_cosines: Any
    rotation: bool
    tilt: float
    student_t: float | None
    autocorrelation: float


def paper_design(name: PaperDesign = "top", p: int = 1000, **changes: Unpack[_Changes]) -> Design:
    """One of the paper's main designs, with p / 4 target rows and p background rows.

    Parameters
    ----------
    name : str
        ``"top"`` or ``"mixed"`` (the positions of 5 shared spikes among 9 and 12); ``"top_overlap"`` or
        ``"mixed_overlap"`` (distinct cosines from 0.3 to 0.1); ``"model_1"`` to ``"model_4"``;
        ``"nothing_shared"``; ``"all_shared"``.
    p : int
    **changes
        Fields of `Design` to replace.

    Returns
    -------
    Design
    """
    p = whole_number(p, "p", minimum=4)
    sizes: dict[str, Any] = {"p": p, "n_target": p // 4, "n_background": p}
    one_of(name, "name", _PAPER_DESIGNS)
    fields: dict[str, Any] = {**sizes, **_PAPER_DESIGNS[name], **changes}
    return Design(**fields)

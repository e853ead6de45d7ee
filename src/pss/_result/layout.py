"""The shapes and types that the members of a fit must have. A file without checksums has only this to vouch for it."""

from typing import Any

import numpy as np

from pss._result.covariance import Covariance, labels_of
from pss._result.factor_covariance import FactorCovariance
from pss._result.fit import Fit
from pss._result.record import each

# The kind of each member, and its axes after the batch's. Axes with one letter are equally long, but for the
# capitals, which each background has of its own.
_LAYOUT = {
    "i": "target_rank background_rank shared_rank shared_ranks iterations status _lengths",
    "b": "converged",
    "f": "target_noise background_noise target_threshold background_threshold cutoff alpha",
    "fr": "target_spikes",
    "br": "target_shared",
    "fR": "background_spikes",
    "bR": "background_shared",
    "fe": "target_eigenvalues",
    "fE": "background_eigenvalues",
    "fC": "cosines",
    "f3": "blend",
    "fps": "shared_basis",
    "fpd": "distinct_basis",
    "fpD": "background_distinct_basis",
}


class _Axes:
    """The lengths that the axes of one result have shown so far, by their letters."""

    def __init__(self, mean: np.ndarray) -> None:
        self._batch, self._floats = mean.shape[:-1], mean.dtype
        self.lengths: dict[Any, int] = {"p": mean.shape[-1], "1": 1, "3": 3}

    def suit(self, array: np.ndarray, kind: str, axes: list[Any]) -> bool:
        """Tell whether an array is of this kind, and has the batch's axes and then these."""
        batch = self._batch
        if array.dtype.kind != kind or (kind == "f" and array.dtype != self._floats):
            return False
        if array.ndim != len(batch) + len(axes) or array.shape[: len(batch)] != batch:
            return False
        core = zip(axes, array.shape[len(batch) :], strict=True)
        return all(self.lengths.setdefault(axis, size) == size for axis, size in core)


def misfit(fit: Fit) -> str | None:
    """Name the first member of a fit in NumPy that does not go with the others."""
    axes = _Axes(fit.covariance.mean)
    for code, names in _LAYOUT.items():
        for name in names.split():
            for i, array in enumerate(each(getattr(fit, name))):
                if not axes.suit(array, code[0], [(axis, i) if axis.isupper() else axis for axis in code[1:]]):
                    return f"{name} has the shape {array.shape} and the type {array.dtype}"
    if np.any(fit.shared_rank > axes.lengths["s"]) or np.any(fit.target_rank - fit.shared_rank > axes.lengths["d"]):
        return "a basis has fewer columns than its rank"
    faults = (covariance_misfit(one, fit.covariance.mean) for one in (fit.covariance, *each(fit.background_covariance)))
    return next(filter(None, faults), None)


def covariance_misfit(covariance: Covariance, mean: np.ndarray | None = None) -> str | None:
    """Name the first array of a covariance in NumPy that does not go with a `mean`, by default its own."""
    axes = _Axes(covariance.mean if mean is None else mean)
    parts = {"mean": "p", "noise": "1" if covariance.noise.shape[-1:] == (1,) else "p"}
    held_as_factor = isinstance(covariance, FactorCovariance)
    parts |= {"_factor": "pk", "_core_root": "kk"} if held_as_factor else {"basis": "pk", "excess": "k"}
    for name, core in parts.items():
        if not axes.suit(array := getattr(covariance, name), "f", list(core)):
            return f"a covariance's {name} has the shape {array.shape} and the type {array.dtype}"
    labels, p = labels_of(covariance), axes.lengths["p"]
    return f"it has {len(labels.names)} names for {p} features" if labels and len(labels.names) != p else None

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
    "i": "target_rank background_rank shared_rank shared_ranks iterations status",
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


def misfit(fit: Fit) -> str | None:
    """Name the first member of a fit in NumPy that does not go with the others."""
    batch, p, floats = fit.status.shape, fit.covariance.mean.shape[-1], fit.covariance.mean.dtype
    lengths: dict[Any, int] = {"p": p, "3": 3}

    def suits(array: np.ndarray, kind: str, axes: list[Any]) -> bool:
        if array.dtype.kind != kind or (kind == "f" and array.dtype != floats) or array.ndim != len(batch) + len(axes):
            return False
        core = zip(axes, array.shape[len(batch) :], strict=True)
        return array.shape[: len(batch)] == batch and all(lengths.setdefault(axis, size) == size for axis, size in core)

    for code, names in _LAYOUT.items():
        for name in names.split():
            for i, array in enumerate(each(getattr(fit, name))):
                if not suits(array, code[0], [(axis, i) if axis.isupper() else axis for axis in code[1:]]):
                    return f"{name} has the shape {array.shape} and the type {array.dtype}"
    if np.any(fit.shared_rank > lengths["s"]) or np.any(fit.target_rank - fit.shared_rank > lengths["d"]):
        return "a basis has fewer columns than its rank"
    covariances: list[Covariance] = [fit.covariance, *each(fit.background_covariance)]
    for i, covariance in enumerate(covariances):
        white = covariance.noise.shape[-1:] == (1,)
        parts: dict[str, list[Any]] = {
            "mean": ["p"],
            "noise": ["1" if white else "p"],
        }
        if isinstance(covariance, FactorCovariance):
            parts |= {"_factor": ["p", ("k", i)], "_core_root": [("k", i), ("k", i)]}
        else:
            parts |= {"basis": ["p", ("k", i)], "excess": [("k", i)]}
        for name, core in parts.items():
            if not suits(array := getattr(covariance, name), "f", core):
                return f"a covariance's {name} has the shape {array.shape} and the type {array.dtype}"
    labels = labels_of(fit.covariance)
    return f"it has {len(labels.names)} names for {p} features" if labels and len(labels.names) != p else None

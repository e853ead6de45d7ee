"""One design with all its settings, and what one of its replications costs."""

import re
from dataclasses import asdict, dataclass
from typing import Any

from pss._backend.arrays import Array, on_cpu
from pss._backend.devices import prototype
from pss._backend.linalg import eigh_workspace
from pss._backend.memory import require_memory
from pss._methods.registry import method_for
from pss._steps.spectrum import spectrum_entries
from pss.simulate._design import Design, span_of
from pss.simulate._estimators import BuiltInEstimator, Estimator
from pss.simulate._gram import gram_refusal, short_length
from pss.simulate._measure import Measure
from pss.simulate._population import Population, signature_of, standardised_signature_of
from pss.simulate._spectral import EXTRA_SPIKES, spectral_entries, spectral_side

SINCE_VERSION_5 = "correlations"
"""The part of a population's identity that earlier checkpoints lack."""

_DENSE_COPIES = 6  # of a user's p x p estimate, while it is made and scored
_GPU_STREAM_REVISIONS = {"jax": 1, "cupy": 2, "torch": 3}


@dataclass(frozen=True)
class Job:
    """It holds nothing of a device, so it travels to any worker, which resolves the device by itself."""

    design: Design | Population
    name: str  # of the design, for error messages
    seed: int
    engine: str
    backend: str
    device: Any
    dtype: str
    estimators: dict[str | None, Estimator]  # a run's only method has no name
    measure: Measure | None

    @property
    def built_in(self) -> list[BuiltInEstimator]:
        """The estimators that are our own methods."""
        return [estimator for estimator in self.estimators.values() if isinstance(estimator, BuiltInEstimator)]

    @property
    def user_estimators(self) -> list[str | None]:
        """The names of the user's functions."""
        return [name for name, estimator in self.estimators.items() if not isinstance(estimator, BuiltInEstimator)]

    @property
    def calls_users_code(self) -> bool:
        """Whether there is a measure, or a function among the estimators."""
        return self.measure is not None or bool(self.user_estimators)

    def prototype(self) -> Array:
        """Return an empty array on the job's backend and device."""
        return prototype(self.backend, self.device, self.dtype)

    def runs_on_cpu(self) -> bool:
        """Tell where the job runs, without touching a device that only the workers may have."""
        if self.backend == "numpy":
            return True
        if self.device is None and self.backend != "cupy":
            return on_cpu(self.prototype())
        return str(self.device).lower().startswith(("cpu", "tfrt_cpu"))

    def replication_bytes(self) -> int:
        """Return roughly the memory that one replication takes."""
        design, methods = self.design, [method_for(estimator.options) for estimator in self.built_in]
        entries = self._entries() + (_DENSE_COPIES * design.p**2 if self.user_estimators else 0)
        if not self.runs_on_cpu():  # for small designs, the eigensolver's workspace outweighs the data
            side = min(max(design.n_target, design.n_background), design.p)
            if self.engine == "spectral" and isinstance(design, Design):
                side = spectral_side(design)
            entries += max((method.largest_stack for method in methods), default=1) * eigh_workspace(side)
        return entries * (4 if self.dtype == "float32" and not any(m.needs_float64 for m in methods) else 8)

    def require_room(self, replications: int = 1) -> None:
        """Refuse a chunk that this process's device cannot hold."""
        shape = replications, self._entries() // 2  # that is generous
        remedy = "Lower p or chunk_size."
        if self.engine == "direct" and not gram_refusal(self.design, list(self.estimators.values())):
            remedy = "Lower p or chunk_size, or use engine='gram' or engine='spectral'."
        require_memory(shape, self.prototype(), f"Simulating p={self.design.p:,}", remedy)

    def _entries(self) -> int:
        design, length = self.design, self.design.p
        if isinstance(design, Population):
            of_truth = 3 * length * max(len(design.target.excess), len(design.background.excess))
        elif self.engine == "spectral":
            return spectral_entries(design, self.runs_on_cpu())
        else:
            length = short_length(design) if self.engine == "gram" else length
            of_truth = 20 * length * (span_of(design) + 2 * EXTRA_SPIKES)
        sizes = design.n_target, design.n_background, length
        of_methods = [method_for(estimator.options).working_entries(*sizes) for estimator in self.built_in]
        of_target = max([spectrum_entries(design.n_target, length), *of_methods])
        return of_truth + of_target + spectrum_entries(design.n_background, length)

    def revisions(self) -> dict[str, int]:
        """Return the revision of each thing that a later release may improve."""
        of_methods = {
            "estimator" if name is None else f"estimator {name!r}": method_for(estimator.options).revision
            for name, estimator in self.estimators.items()
            if isinstance(estimator, BuiltInEstimator)
        }
        of_streams = 1 if self.runs_on_cpu() else _GPU_STREAM_REVISIONS[self.backend]
        return of_methods | {"random streams": of_streams}

    def identity(self) -> dict[str, Any]:
        """Return the settings that decide the results, for a checkpoint to compare. It must try a function."""
        options = {
            name: estimator.settings() if isinstance(estimator, BuiltInEstimator) else "a function"
            for name, estimator in self.estimators.items()
        }
        return {
            "design": _design_identity(self.design),
            "seed": self.seed,
            "engine": self.engine,
            "backend": self.backend,
            "device": device_kind("default" if self.device is None else str(self.device), self.backend),
            "dtype": self.dtype,
        } | ({"options": options[None]} if None in options else {"set of estimators": options})


def _design_identity(design: Design | Population) -> dict[str, Any]:
    """A design without autocorrelation is named as it was before that option existed."""
    if isinstance(design, Design):
        fields = asdict(design)
    else:
        sets = {"target": design.target, "background": design.background}
        fields = {
            name: getattr(design, name) for name in ("p", "n_target", "n_background", "student_t", "autocorrelation")
        }
        fields |= {name: signature_of(covariance) for name, covariance in sets.items()}
        fields[SINCE_VERSION_5] = [standardised_signature_of(covariance) for covariance in sets.values()]
    return {name: value for name, value in fields.items() if (name, value) != ("autocorrelation", 0)}


def device_kind(device: str, backend: str) -> str:
    """Name a device without its number. Generators differ between kinds of device, but not between two GPUs."""
    if backend == "cupy" or device.isdigit():
        return "cuda"
    return re.sub(r"_\d+$", "", device.partition(":")[0])

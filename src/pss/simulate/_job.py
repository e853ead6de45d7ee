"""One design with all its settings, and how a chunk of its replications becomes rows of a table."""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pss._backend.arrays import Array, on_cpu, on_device_of, to_numpy
from pss._backend.devices import float_name, prototype
from pss._backend.linalg import eigh_workspace
from pss._backend.memory import require_memory
from pss._backend.precision import full_precision
from pss._backend.random import Streams
from pss._input.numbers import one_of, whole_number
from pss._input.rows import Rows
from pss._methods import method_for
from pss._result.status import CAPPED
from pss._steps.known import check_known, split_known
from pss._steps.options import KEYWORDS, Options, require_known
from pss.simulate import _engines
from pss.simulate._design import Design
from pss.simulate._losses import standard_columns
from pss.simulate._measure import Measure, measured_columns, require_measure

Table = dict[str, np.ndarray]

_FIT_OPTIONS = tuple(name for name in KEYWORDS if name not in ("seed", "missing"))


@dataclass(frozen=True)
class Job:
    """It holds no arrays, so it travels to any worker, which resolves the device by itself."""

    design: Design
    seed: int
    engine: str
    backend: str
    device: Any
    dtype: Any
    ranks: tuple[int | None, ...]
    noise: tuple[float | None, ...]
    options: Options
    measure: Measure | None = None

    def prototype(self) -> Array:
        """Return an empty array on the job's backend and device."""
        return prototype(self.backend, self.device, self.dtype)

    def replication_bytes(self) -> int:
        """Return roughly the memory that one replication takes."""
        entries = _engines.entries_for(self.engine, self.design, self.options)
        if not runs_on_cpu(self):  # for small designs, the eigensolver's workspace outweighs the data
            side = _engines.largest_decomposed(self.engine, self.design, self.options)
            entries += method_for(self.options).largest_stack * eigh_workspace(side)
        return entries * (4 if self.dtype == "float32" else 8)

    def require_room(self, replications: int = 1) -> None:
        """Refuse a chunk that this process's device cannot hold."""
        shape = replications, _engines.entries_for(self.engine, self.design, self.options) // 2  # that is generous
        remedy = "Lower p or chunk_size" + (", or use engine='spectral'." if self.engine == "direct" else ".")
        require_memory(shape, self.prototype(), f"Simulating p={self.design.p:,}", remedy)

    def revisions(self) -> dict[str, int]:
        """Return the revision of each thing that a later release may improve."""
        hashed = self.backend != "jax" and not runs_on_cpu(self)
        return {"estimator": method_for(self.options).revision, "random streams": 2 if hashed else 1}

    def identity(self) -> dict[str, Any]:
        """Return the settings that decide the results, for a checkpoint to compare."""
        options = {name: value for name, value in asdict(self.options).items() if name in _FIT_OPTIONS}
        return {
            "design": asdict(self.design),
            "seed": self.seed,
            "engine": self.engine,
            "backend": self.backend,
            "device": device_kind("default" if self.device is None else str(self.device), self.backend),
            "dtype": self.dtype,
            "options": options | {"ranks": self.ranks, "noise": self.noise},
        }


def device_kind(device: str, backend: str) -> str:
    """Name a device without its number. Generators differ between kinds of device, but not between two GPUs."""
    if backend == "cupy" or device.isdigit():
        return "cuda"
    return re.sub(r"_\d+$", "", device.partition(":")[0])


def make_job(
    design: Design,
    fit_options: dict[str, Any],
    *,
    seed: int,
    engine: str,
    backend: str,
    device: Any,
    dtype: Any,
    measure: Any,
) -> Job:
    """Check the settings now, and not in the first chunk on some worker."""
    require_known(fit_options, _FIT_OPTIONS, "a simulation or of its fits")
    given: dict[str, Any] = {"center": False} | fit_options
    known = split_known(given.pop("ranks", None), given.pop("noise", None), 2)
    options = Options(**given, seed=whole_number(seed, "seed"), fixed_width=True)
    spectral = one_of(engine, "engine", ("direct", "spectral")) == "spectral"
    for i, (name, n) in enumerate([("target", design.n_target), ("background", design.n_background)]):
        if spectral and known[i].noise is None:
            known[i] = replace(known[i], noise=1.0)
        shape_only = Rows(name, np.broadcast_to(0.0, (n, design.p)), np.empty(0))
        known[i] = check_known(known[i], shape_only, options, method_for(options).fewest_eigenvalues)
    if spectral:
        _engines.check_spectral(design, known, options)
    ranks = tuple(None if side.rank is None else int(side.rank) for side in known)
    noise = tuple(None if side.noise is None else float(side.noise) for side in known)
    return Job(
        design=design,
        seed=options.seed,
        engine=engine,
        backend=backend,
        device=device,
        dtype=float_name(backend, device, dtype),
        ranks=ranks,
        noise=noise,
        options=options,
        measure=require_measure(measure, engine),
    )


def runs_on_cpu(job: Job) -> bool:
    """Tell where the job runs, without touching a device that only the workers may have."""
    if job.device is None and job.backend != "cupy":
        return on_cpu(job.prototype())
    return str(job.device).lower().startswith(("cpu", "tfrt_cpu"))


def run_chunk(job: Job, indices: Sequence[int], width: int | None = None) -> Table:
    """Fit and score some replications. The device is read only once all are done."""
    spikes = max(len(job.design.target_spikes), len(job.design.background_spikes))
    given = [rank for rank in job.ranks if rank is not None]
    width = width or job.options.max_rank or max(spikes + _engines.SPARE_SPIKES, *given, 1)
    job.require_room(len(indices))
    like, engine = job.prototype(), _engines.direct if job.engine == "direct" else _engines.spectral
    with full_precision(like):
        streams = Streams(job.seed, indices, like)
        fitted = engine(job.design, streams, replace(job.options, max_rank=width), ranks=job.ranks, noise=job.noise)
        columns = standard_columns(fitted)
    table = {"replication": np.array(indices)} | {name: np.array(to_numpy(x)) for name, x in columns.items()}
    if job.measure is not None:
        with on_device_of(like):
            table |= measured_columns(job.measure, fitted.fit, fitted.data, ours=table)
    del fitted
    capped = np.flatnonzero(table["status"] & CAPPED)
    if capped.size and job.options.max_rank is None:
        # Heavy tails can add any number of spikes. Only those replications pay for more room.
        for name, values in run_chunk(job, [indices[i] for i in capped.tolist()], 2 * width).items():
            table[name][capped] = values
    return table


def stack_tables(tables: Sequence[Table]) -> Table:
    """Put tables under one another. Designs differ in their number of cosines, which are padded with 0."""
    types = {name: column.dtype for table in tables for name, column in table.items()}
    return {
        name: np.concatenate([table.get(name, np.zeros(len(table["replication"]), dtype)) for table in tables])
        for name, dtype in types.items()
    }

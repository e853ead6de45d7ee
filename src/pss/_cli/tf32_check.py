"""A float32 fit must not change when the user lets the library multiply in TF32, which keeps three digits."""

import io
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pss._backend.arrays import AnyArray, Array, backend_name, device_of, namespace, prototype_of, to_device, to_numpy
from pss._backend.devices import prototype
from pss._cli.comparison import Comparison
from pss._cli.fit_checks import spiked_data
from pss._core.fitting import estimate_covariance

_LIMIT = 1e-5  # both runs make the same calls, so even the rounding should be the same


def tf32_checks(like: Array) -> list[Comparison]:
    """Return the comparison, unless the backend has no such setting."""
    if backend_name(like) == "numpy":
        return []
    return [Comparison("TF32 switched on", _with_tf32, _LIMIT, expected=_float32_results)]


def _float32_results(like: Array) -> list[np.ndarray]:
    """The paper's method computes in float32, whereas the adaptive one widens its data."""
    single = prototype_of(like, namespace(like).float32)
    target, background = (to_device(table, single) for table in spiked_data())
    covariance = estimate_covariance(target, background)
    return [to_numpy(covariance.dense()), to_numpy(covariance.whiten(background))]


def _with_tf32(like: Array) -> list[AnyArray]:
    backend = backend_name(like)
    if backend == "cupy":
        return _in_process_with_tf32(device_of(like).id)
    with _torch_tf32() if backend == "torch" else sys.modules["jax"].default_matmul_precision("tensorfloat32"):
        return _float32_results(like)


@contextmanager
def _torch_tf32() -> Iterator[None]:
    """Use the switch that most programs do. Its lowest setting also lets a CPU multiply in bfloat16."""
    torch = sys.modules["torch"]
    before = torch.get_float32_matmul_precision()
    switches = [
        (switch, switch.fp32_precision) for switch in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    ]
    torch.set_float32_matmul_precision("medium")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)
        for switch, value in switches:
            switch.fp32_precision = value


def _in_process_with_tf32(device: int) -> list[np.ndarray]:
    """CuPy reads its setting once, when it is imported."""
    command = [sys.executable, "-c", f"from {__name__} import write_cupy_results; write_cupy_results('cuda:{device}')"]
    done = subprocess.run(command, env=os.environ | {"CUPY_TF32": "1"}, capture_output=True, check=False)
    if done.returncode:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"a process with CUPY_TF32=1 exited with {done.returncode}: {last_line}")
    with np.load(io.BytesIO(done.stdout)) as archive:
        return list(archive.values())


def write_cupy_results(device: str) -> None:
    """Write the results to standard output, for `_in_process_with_tf32`."""
    archive = io.BytesIO()
    np.savez(archive, *_float32_results(prototype("cupy", device)))
    sys.stdout.buffer.write(archive.getvalue())

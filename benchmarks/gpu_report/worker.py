"""The stages that import an array library: `python -m benchmarks.gpu_report.worker STAGE LIBRARY [DEVICE [DTYPE]]`."""

import importlib.util
import sys

from benchmarks.gpu_report.log import write_plan, write_result
from benchmarks.gpu_report.timings import run_benchmarks
from pss._backend.devices import describe, prototype
from pss._cli.check import comparisons, require_eigh, run_comparison, versions


def find_devices(library):
    """Log whether the library can put an array on a GPU, and on the CPU."""
    write_plan(["cuda", "cpu"])
    for device in ("cuda", "cpu"):
        try:
            like = prototype(library, device)
        except (ValueError, ImportError) as error:
            write_result(device, "skipped", reason=str(error))
            continue
        emulated = library == "cupy" and importlib.util.find_spec("hostcupy") is not None
        description = describe(like) + (" (emulated on the CPU by hostcupy)" if emulated else "")
        write_result(device, "passed", versions=versions(like), device=description, emulated=emulated)


def run_checks(library, device, dtype):
    """Run what `pss check` does."""
    like = prototype(library, device, dtype)
    planned = comparisons(like)
    write_plan(comparison.name for comparison in planned)
    require_eigh(like)
    for comparison in planned:
        result = run_comparison(comparison, like)
        write_result(outcome="passed" if result.agrees else "failed", **result._asdict())


if __name__ == "__main__":
    stage, *arguments = sys.argv[1:]
    {"devices": find_devices, "checks": run_checks, "benchmarks": run_benchmarks}[stage](*arguments)

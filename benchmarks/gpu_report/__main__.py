"""Run the stages and write the report. This process imports no array library, so it outlives any crash of theirs."""

import argparse
import datetime
import importlib.util
import json
import os
import platform
import sys
import time
from pathlib import Path

from benchmarks.gpu_report.jobs import Job, run_together
from benchmarks.gpu_report.markdown import failures, render

LIBRARIES = ("torch", "cupy", "jax")
# The fractions of the whole time by which each stage must end. What one leaves over goes to the next.
_DEVICES_END, _CHECKS_END, _TESTS_END = 0.15, 0.25, 0.42
_CORES_PER_LIBRARY = 5  # two for its checks, and three for its tests
_MAX_DIFFERENCE = {"float64": 1e-5, "float32": 2e-2}  # in a benchmark; float32 may move a rank in a window
_WORKER = ["-m", "benchmarks.gpu_report.worker"]
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Report:
    """The jobs of one run, and the two files that are rewritten whenever one of them has more to say."""

    def __init__(self, folder, seconds):
        self.folder, self.allowed, self.start = folder, seconds, time.monotonic()
        self.started = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
        self.jobs, self.devices, self.is_over, self._state = [], {}, False, None
        (folder / "gpu-report-logs").mkdir(parents=True, exist_ok=True)

    def add(self, stage, label, arguments, **environment):
        self.jobs.append(Job(stage, label, arguments, self.folder / "gpu-report-logs", environment))
        return self.jobs[-1]

    def seconds_until(self, share):
        return share * self.allowed - (time.monotonic() - self.start)

    def run(self, jobs, seconds):
        print(f"for up to {seconds:.0f} s: {', '.join(f'{job.stage} {job.label}' for job in jobs)}", file=sys.stderr)
        run_together(jobs, seconds, self.write)

    def write(self):
        state = (
            [(job.ending, job.path(".jsonl").exists() and job.path(".jsonl").stat().st_size) for job in self.jobs],
            self.is_over,
        )
        if state == self._state:
            return
        self._state, contents = state, self.contents()
        for name, text in [("gpu-report.json", json.dumps(contents, indent=1)), ("gpu-report.md", render(contents))]:
            (partial := self.folder / f"{name}.part").write_text(text, encoding="utf-8")
            partial.replace(self.folder / name)

    def contents(self):
        records = [job.record() for job in self.jobs]
        _compare_with_numpy([record for record in records if record["stage"] == "benchmarks"])
        return {
            "started": self.started,
            "seconds": time.monotonic() - self.start,
            "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
            "verdict": self._verdict(records),
            "devices": self.devices,
            "jobs": records,
        }

    def _verdict(self, records):
        on_gpu = [name for name, found in self.devices.items() if _is_real_gpu(found)]
        ran = [result for record in records if record["stage"] != "devices" for result in record["results"]]
        passed, failed = (sum(result["outcome"] == outcome for result in ran) for outcome in ("passed", "failed"))
        crashed = sum(record["ending"].startswith("crashed") for record in records)
        complete = all(record["not_run"] == [] for record in records)
        return " ".join(
            [
                f"On a GPU: {', '.join(on_gpu)}." if on_gpu else "Nothing here ran on a GPU.",
                f"{passed} passed and {failed} failed" + (f"; {crashed} processes crashed." if crashed else "."),
                *["Some of it did not run; see the end."] * (self.is_over and not complete),
                *["This run has not ended."] * (not self.is_over),
            ]
        )


def _is_real_gpu(found):
    return found.get("name") == "cuda" and found["outcome"] == "passed" and not found["emulated"]


def _compare_with_numpy(records):
    """Replace each benchmark's summary by its difference from that of NumPy in float64."""
    results = [(record["label"], result) for record in records for result in record["results"] if "summary" in result]
    expected = {
        (result["case"], result["estimator"]): result["summary"]
        for label, result in results
        if (label, result["dtype"]) == ("numpy", "float64")
    }
    for _, result in results:
        summary, reference = result.pop("summary"), expected.get((result["case"], result["estimator"]))
        if reference is not None:
            result["difference"] = max(abs(a - b) for a, b in zip(summary, reference, strict=True))
            if result["difference"] > _MAX_DIFFERENCE[result["dtype"]]:
                result.update(outcome="failed", error=f"differs from NumPy by {result['difference']:.2g}")


def _find_devices(report, libraries, fallback):
    """Return the device to use for each library. By default the CPU stands in only if no library has a GPU."""
    installed = [name for name in libraries if importlib.util.find_spec(name)]
    jobs = [report.add("devices", name, [*_WORKER, "devices", name]) for name in ["numpy", *installed]]
    report.run(jobs, report.seconds_until(_DEVICES_END))
    found = {job.label: {result["name"]: result for result in job.record()["results"]} for job in jobs}
    usable = {name: [d for d in results if results[d]["outcome"] == "passed"] for name, results in found.items()}
    if fallback is None:
        fallback = not any(_is_real_gpu(results.get("cuda", {})) for results in found.values())
    chosen = {}
    for job in jobs:
        name = job.label
        if allowed := [device for device in usable[name] if device == "cuda" or fallback or name == "numpy"]:
            chosen[name] = allowed[0]
        report.devices[name] = found[name].get(chosen.get(name, "cuda"), {"reason": job.ending})
    report.devices |= {name: {"reason": "not installed"} for name in libraries if name not in installed}
    return chosen


def _test_arguments(libraries):
    arguments = ["-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "benchmarks.gpu_report.device_tests"]
    arguments += ["--override-ini", "addopts="]  # the machine's pytest may be too old for the project's options
    workers = min(3, (os.cpu_count() or 1) // libraries)
    parallel = ["-n", str(workers)] if workers > 1 and importlib.util.find_spec("xdist") else []
    return [*arguments, *parallel, "--continue-on-collection-errors", "tests"]


def _run_stages(report, devices):
    others = {name: device for name, device in devices.items() if name != "numpy"}
    checks = [
        report.add(
            "checks",
            f"{name} {dtype}",
            [*_WORKER, "checks", name, device, dtype],
            JAX_ENABLE_X64=str(dtype == "float64"),
            **_ONE_THREAD,
        )
        for name, device in others.items()
        for dtype in ("float64", "float32")
    ]
    tests = [
        report.add("tests", name, _test_arguments(len(others)), PSS_LIBRARY=name, PSS_DEVICE=device, **_ONE_THREAD)
        for name, device in others.items()
    ]
    # NumPy goes before JAX, which would spend any time that it is given on compiling.
    order = sorted(devices, key=("torch", "cupy", "numpy", "jax").index)
    benchmarks = [
        report.add("benchmarks", name, [*_WORKER, "benchmarks", name, devices[name]], JAX_ENABLE_X64="true")
        for name in order
    ]
    # On a cold machine both stages mostly compile, and one core at a time, so they share the time if they can.
    if (os.cpu_count() or 1) >= _CORES_PER_LIBRARY * len(others):
        report.run(checks + tests, report.seconds_until(_TESTS_END))
    else:
        report.run(checks, report.seconds_until(_CHECKS_END))
        report.run(tests, report.seconds_until(_TESTS_END))
    # One at a time, since a time means nothing while another process uses the device.
    for done, job in enumerate(benchmarks):
        report.run([job], report.seconds_until(1) / (len(benchmarks) - done))


def main(argv=None):
    """Exit with 1 if anything failed, and with 2 if there was no device to run on."""
    parser = argparse.ArgumentParser(
        prog="make gpu-report ARGS=...", description="Check, test and time each GPU backend."
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to (default: results)")
    parser.add_argument("--minutes", type=float, default=8.5, help="the time limit (default: 8.5)")
    parser.add_argument("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES, help="(default: all)")
    parser.add_argument(
        "--fallback",
        action=argparse.BooleanOptionalAction,
        help="run a library that has no GPU on the CPU (default: only if none has a GPU)",
    )
    arguments = parser.parse_args(argv)
    report = Report(arguments.out.expanduser().resolve(), 60 * arguments.minutes)
    devices = _find_devices(report, arguments.libraries, arguments.fallback)
    if has_device := bool(devices.keys() - {"numpy"}):
        _run_stages(report, devices)
    report.is_over = True
    report.write()
    print((report.folder / "gpu-report.md").read_text(encoding="utf-8"))
    print(f"Written to {report.folder / 'gpu-report.md'} and gpu-report.json.", file=sys.stderr)
    return 2 if not has_device else 1 if failures(report.contents()["jobs"]) else 0


if __name__ == "__main__":
    sys.exit(main())

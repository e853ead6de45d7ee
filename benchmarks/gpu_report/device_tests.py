"""A pytest plugin that keeps the tests of one library and device, and logs their outcomes."""

import os

import pytest

from benchmarks.gpu_report.log import write_plan, write_result

# The estimates against their dense oracles come first, in case the time runs out.
_FIRST = ("test_oracle.py", "test_cupy.py", "test_torch_devices.py", "test_method.py", "test_batched_fits.py")
_LONGEST_ERROR = 400


def _is_on_the_device(item):
    library, on_gpu = os.environ["PSS_LIBRARY"], os.environ["PSS_DEVICE"] != "cpu"
    if item.path.name == "test_cupy.py":
        return library == "cupy"
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    backends = [value for value in parameters if type(value).__name__ == "Backend"]
    return any(backend.library == library and (backend.device is not None) == on_gpu for backend in backends)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items[:] = sorted(filter(_is_on_the_device, items), key=lambda item: item.path.name not in _FIRST)
    if os.environ.get("PYTEST_XDIST_WORKER", "gw0") == "gw0":
        write_plan(item.nodeid for item in items)


def pytest_collectreport(report):
    """A file that cannot be imported may hold tests of the device, so it is listed too."""
    if not report.passed and os.environ.get("PYTEST_XDIST_WORKER", "gw0") == "gw0":
        _write(report)


def pytest_runtest_logreport(report):
    if "PYTEST_XDIST_WORKER" not in os.environ and (report.when == "call" or not report.passed):
        _write(report)


def _write(report):
    if report.passed:
        write_result(report.nodeid, "passed")
    elif report.skipped:
        reason = report.longrepr[-1] if isinstance(report.longrepr, tuple) else "an expected failure"
        write_result(report.nodeid, "skipped", reason=reason.removeprefix("Skipped: "))
    else:
        errors = [line[1:].strip() for line in report.longreprtext.splitlines() if line.startswith("E ")]
        write_result(report.nodeid, "failed", error=" ".join(errors or [report.longreprtext])[:_LONGEST_ERROR])

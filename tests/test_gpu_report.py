"""`make gpu-report` says truly what ran, whatever its workers do."""

import json

import numpy as np
import pytest

from benchmarks import script
from benchmarks.gpu_report import __main__ as driver
from benchmarks.gpu_report import log, timings, workloads
from pss.simulate import paper_design
from tests.backends import close, torch
from tests.data import pair

IMPORTS = "from benchmarks.gpu_report.log import *; import os, time;"
WORKER = f"{IMPORTS} write_plan('abc'); write_result('a', 'passed'); "


def written(report):
    report.is_over = True
    report.write()
    return json.loads((report.folder / "gpu-report.json").read_text()), (report.folder / "gpu-report.md").read_text()


def test_a_worker_that_hangs_crashes_or_never_starts_is_listed(tmp_path):
    report = driver.Report(tmp_path, 60)
    hangs = report.add("tests", "hangs", ["-c", WORKER + "time.sleep(600)"])
    crashes = report.add("tests", "crashes", ["-c", WORKER + "print('illegal address', flush=True); os._exit(3)"])
    late = report.add("tests", "late", ["-c", WORKER])
    report.run([hangs, crashes], 3)
    assert "This run has not ended" in (tmp_path / "gpu-report.md").read_text()
    report.run([late], 0)
    contents, text = written(report)
    assert [job["not_run"] for job in contents["jobs"]] == [["b", "c"], ["b", "c"], None]
    assert "2 passed and 0 failed; 1 processes crashed. Some of it did not run" in text
    assert "tests, hangs (stopped after 3 s): `b`, `c`" in text
    assert "tests, crashes: crashed with exit status 3: illegal address" in text
    assert "tests, late: all of it (not started)" in text


def test_a_benchmark_that_differs_from_numpy_fails(tmp_path):
    report = driver.Report(tmp_path, 60)
    row = "case='fit', estimator='paper', dtype='float64', seconds=0.25, peak_bytes=3e6"
    programs = {
        name: f"{IMPORTS} write_plan('a'); write_result('a', 'passed', {row}, summary={x})"
        for name, x in {"numpy": [1.0], "torch": [1.0], "cupy": [1.01]}.items()
    }
    report.run([report.add("benchmarks", name, ["-c", program]) for name, program in programs.items()], 30)
    text = written(report)[1]
    assert "| fit | paper | float64 | 250 (3 MB) | 250 (3 MB) | failed |" in text
    assert "benchmarks, cupy: `a`: differs from NumPy by 0.01" in text


@pytest.mark.slow
def test_without_a_gpu_and_a_fallback_it_exits_with_2(tmp_path):
    if torch.cuda.is_available():
        pytest.skip("there is a GPU")
    assert driver.main(["--out", str(tmp_path), "--libraries", "torch", "--no-fallback"]) == 2
    text = (tmp_path / "gpu-report.md").read_text()
    assert "Nothing here ran on a GPU" in text
    assert "| torch | not run: device='cuda' is not available" in text


def test_the_first_workloads_are_timed_and_agree(tmp_path, monkeypatch):
    monkeypatch.setenv(log.LOG_VARIABLE, str(tmp_path / "log"))
    monkeypatch.setattr(timings, "_MAX_ROUNDS", 1)
    monkeypatch.setattr(timings, "workloads", lambda like: workloads.workloads(like)[:3])
    timings.run_benchmarks("torch", "cpu")
    plan, results = log.read_log(tmp_path / "log")
    assert [results[name]["outcome"] for name in plan] == ["passed"] * 6
    close(results[plan[4]]["summary"], results[plan[1]]["summary"], 1e-4)


def test_the_script_gives_the_same_when_long_arrays_stay_on_the_device(monkeypatch):
    x, y = map(torch.from_numpy, pair(1, p=200))
    expected = script.script(x, y), script.torch_loop(paper_design("top", 200), 2, x)
    monkeypatch.setattr(script, "on_gpu", torch.is_tensor)
    _, basis, strengths = script.script(x, y)
    assert torch.is_tensor(basis)
    close(np.abs(basis.numpy()) * strengths, np.abs(expected[0][1]) * expected[0][2])
    close(script.torch_loop(paper_design("top", 200), 2, x), expected[1])

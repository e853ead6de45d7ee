"""Executors and checkpoints, with real processes that really die."""

import dataclasses
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from pss._methods.registry import METHODS
from pss._saving.archive import read_archive, write_archive
from pss.simulate import Design, _schedule, run, sweep
from tests.backends import Extra

DESIGN = Design(40, 30, 50, (30, 18, 9), (25, 14, 10, 7), (0, 2), (1, 2), (0.3,))


def assert_same_table(table, expected):
    assert list(table) == list(expected)
    for name, column in expected.items():
        if column.dtype.kind == "U":
            assert table[name].tolist() == column.tolist()
        else:
            np.testing.assert_allclose(table[name], column, rtol=1e-9, atol=1e-12)


def wait_for_chunks(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("chunk-*.npz"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize(
    "pool", [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))]
)
def test_standard_executors(pool):
    with pool() as executor:
        assert_same_table(sweep([DESIGN, DESIGN], 20, executor=executor), sweep([DESIGN, DESIGN], 20))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_dask_with_a_worker_killed_midway(tmp_path):
    distributed = Extra("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_chunks(tmp_path, 5)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.append(len(list(tmp_path.glob("chunk-*.npz"))))

        killer = threading.Thread(target=kill)
        killer.start()
        table = run(DESIGN, 400, executor=client, checkpoint=tmp_path, chunk_size=4)
        killer.join()
    assert done_at_kill[0] < 100
    assert_same_table(table, run(DESIGN, 400))


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    code = f"from pss.simulate import *; run({DESIGN!r}, 600, checkpoint={str(tmp_path)!r}, chunk_size=2)"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        wait_for_chunks(tmp_path, 3)
        process.kill()
    saved = 2 * len(list(tmp_path.glob("chunk-*.npz")))
    expected, computed, run_chunk = run(DESIGN, 600), [], _schedule.run_chunk
    monkeypatch.setattr(
        _schedule, "run_chunk", lambda job, indices: computed.extend(indices) or run_chunk(job, indices)
    )
    assert_same_table(run(DESIGN, 600, checkpoint=tmp_path), expected)
    assert 0 < len(computed) == 600 - saved
    assert_same_table(run(DESIGN, 5, checkpoint=tmp_path), {name: column[:5] for name, column in expected.items()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, r"another seed \(0, not 1\)"),
        ({"design": dataclasses.replace(DESIGN, p=41)}, r"another design \(p=40, not 41\)"),
        ({"engine": "spectral"}, "another engine"),
        ({"dtype": "float32"}, "another dtype"),
        ({"margin": 0.1}, "margin=0.0, not 0.1"),
    ],
)
def test_a_checkpoint_from_other_settings_is_refused(tmp_path, change, message):
    run(DESIGN, 2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=message):
        run(**({"design": DESIGN} | change), reps=2, checkpoint=tmp_path)


def test_another_backend_is_refused(tmp_path):
    run(DESIGN, 2, checkpoint=tmp_path, backend=Extra("torch").Tensor.__module__)
    with pytest.raises(ValueError, match="another backend"):
        run(DESIGN, 2, checkpoint=tmp_path)


def test_a_chunk_of_another_run_is_refused(tmp_path):
    for seed in (0, 1):
        run(DESIGN, 1, seed, checkpoint=tmp_path / str(seed))
    shutil.copy(next((tmp_path / "1").glob("chunk-*")), tmp_path / "0")
    with pytest.raises(ValueError, match="chunk of another run"):
        run(DESIGN, 1, 0, checkpoint=tmp_path / "0")


def test_of_two_runs_that_race_for_a_folder_one_is_refused(tmp_path):
    for folder in (tmp_path / str(attempt) for attempt in range(5)):
        with ThreadPoolExecutor(2) as pool:
            runs = [pool.submit(run, DESIGN, 2, seed, checkpoint=folder) for seed in (0, 1)]
        assert sorted("another seed" in str(future.exception()) for future in runs) == [False, True]


def test_rows_of_an_older_estimator_are_never_mixed_with_new_ones(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(METHODS, "adaptive", dataclasses.replace(METHODS["paper"], revision=1))
        old = run(DESIGN, 2, method="adaptive", checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="another release's estimator. They are returned as they were saved"):
        assert_same_table(run(DESIGN, 2, method="adaptive", checkpoint=tmp_path), old)
    with pytest.warns(UserWarning, match="so that none is mixed"):
        assert_same_table(run(DESIGN, 3, method="adaptive", checkpoint=tmp_path), run(DESIGN, 3, method="adaptive"))


def test_damaged_and_newer_checkpoints(tmp_path):
    run(DESIGN, 1, checkpoint=tmp_path)
    chunk = next(tmp_path.glob("chunk-*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:200])
    with pytest.raises(ValueError, match="truncated or damaged"):
        run(DESIGN, 1, checkpoint=tmp_path)
    write_archive(tmp_path / "settings.npz", "pss checkpoint", 6, {}, {})
    with pytest.raises(ValueError, match="Upgrade pss"):
        run(DESIGN, 1, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        run(DESIGN, 1, checkpoint=chunk)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_released_checkpoint_still_resumes(tmp_path, version):
    folder = shutil.copytree(Path(__file__).parents[1] / "files" / f"checkpoint-v{version}", tmp_path / "checkpoint")
    chunks = [read_archive(path, "pss checkpoint", version) for path in sorted(folder.glob("chunk-*"))]
    saved = [chunk[f"column{head['columns'].index('alpha')}" if version > 3 else "alpha"] for head, chunk in chunks]
    table = run(DESIGN, 4, checkpoint=folder)
    assert table["alpha"][:2].tolist() == np.concatenate(saved).tolist()
    fresh = run(DESIGN, 4)
    if version < 5:  # which did not keep the cautions
        fresh["cautions"] = np.where(fresh["replication"] < 2, np.nan, fresh["cautions"])
    assert_same_table({name: table[name] for name in fresh}, fresh)
    assert table.keys() == fresh.keys()

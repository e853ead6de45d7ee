"""Batches and chunks are sized by the memory that is free on the device, which is mocked here."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import pss
from pss._backend import memory
from pss.simulate import _schedule, paper_design, run
from pss.simulate._job import Job
from tests.backends import close, jax, torch
from tests.data import pair

GB = 10**9


def test_torch_counts_what_is_free_and_what_its_pool_can_reuse(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (20 * GB, 80 * GB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 10 * GB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 6 * GB)
    monkeypatch.setattr(memory, "backend_name", lambda like: "torch")
    like = SimpleNamespace(is_cuda=True, device=SimpleNamespace(type="cuda"))
    monkeypatch.setattr(memory, "on_cpu", lambda like: False)
    assert memory.batch_bytes(like) == 12 * GB


@pytest.mark.parametrize(
    ("statistics", "free"),
    [
        ({"bytes_limit": 60 * GB, "bytes_in_use": 50 * GB}, 10 * GB),
        ({"bytes_limit": 9, "bytes_in_use": 9}, 0),
        ({}, 2**32),
    ],
)
def test_a_jax_batch_runs_whatever_the_device_reports(monkeypatch, statistics, free):
    x, y = map(jax.numpy.asarray, pair())
    monkeypatch.setattr(memory, "on_cpu", lambda like: False)
    monkeypatch.setattr(memory, "_jax_memory_statistics", lambda like: statistics)
    assert memory.free_memory(x) == free
    batch = pss.estimate_covariance(jax.numpy.stack([x, x]), y)
    close(batch.diagonal()[1], pss.estimate_covariance(*pair()).diagonal())


@pytest.mark.parametrize(("workers", "expected"), [(0, 1000), (1, 63)])
def test_a_large_gpu_gets_large_chunks(monkeypatch, workers, expected):
    """With workers there are at least 16 chunks to share."""
    sizes = []

    def record(job, replications):
        sizes.append(len(replications))
        raise InterruptedError

    monkeypatch.setattr(Job, "runs_on_cpu", lambda job: False)
    monkeypatch.setattr(_schedule, "free_memory", lambda like: 80 * GB)
    monkeypatch.setattr(_schedule, "_own_threads", lambda jobs: 1)
    monkeypatch.setattr(_schedule, "run_chunk", record)
    with ThreadPoolExecutor(1) as pool, pytest.raises(InterruptedError):
        run(paper_design("top", 200), 1000, executor=pool if workers else None)
    assert sizes[0] == expected
    if not workers:
        with pytest.raises(InterruptedError):
            run(paper_design("top", 2000), 1000, method="adaptive")
        assert 10 <= sizes[-1] < 100


def test_the_host_has_less_free_than_in_all():
    assert 0 < memory.free_memory(np.empty(0)) <= memory.host_capacity()

"""Speed, guarded without a clock."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import pss
from tests.data import pair

SYNCS = {"_local_scalar_dense", "nonzero", "masked_select"}


class Recorder(TorchDispatchMode):
    """Every Torch operation, with the shape of its first argument and the size of its largest result."""

    def __init__(self):
        super().__init__()
        self.calls, self.largest = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls.append((function.overloadpacket.__name__, tuple(getattr(args[0], "shape", ())) if args else ()))
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result

    def count(self, names, side=0):
        return sum(name in names and (not side or shape[-1] >= side) for name, shape in self.calls)


def record(function, *args, **kwargs):
    function(*args, **kwargs)  # the constants are made once
    with Recorder() as recorder:
        function(*args, **kwargs)
    return recorder


@pytest.mark.parametrize(("name", "decompositions", "syncs"), [("paper", 2, 8), ("adaptive", 12, 20)])
def test_decompositions_and_syncs_in_a_fit(name, decompositions, syncs, monkeypatch):
    monkeypatch.setattr("pss._eigen.tridiagonal.is_available", lambda: False)  # as on a GPU
    x, y = map(torch.from_numpy, pair(1, p=3000, n_x=100, n_y=150, strength=10))
    recorder = record(pss.fit, x, y, method=name)
    assert 2 <= recorder.count({"_linalg_eigh"}, side=60) <= decompositions
    assert 0 < recorder.count(SYNCS) <= syncs
    assert recorder.count({"linalg_qr", "_linalg_svd"}) == 0
    assert recorder.largest <= y.numel()


def test_no_number_is_copied_to_the_device_in_a_fit(method):
    x, y = map(torch.from_numpy, pair(1))
    assert record(lambda: torch.asarray(0.5)).count({"lift_fresh"}) == 1
    assert record(pss.fit, x, y, method=method).count({"lift_fresh"}) == 0


def test_a_batch_takes_as_many_operations_as_a_small_one(method):
    x, y = map(torch.from_numpy, pair(1))
    counts = [len(record(pss.fit, x.repeat(size, 1, 1), y, method=method).calls) for size in (2, 20)]
    assert counts[0] == counts[1]


@pytest.mark.parametrize("options", [{}, {"method": "adaptive"}, {"engine": "spectral"}], ids=str)
def test_replications_add_no_sync_and_no_square_array(options):
    design = pss.simulate.paper_design("top", 2000, n_target=30, n_background=40)
    recorder = record(pss.simulate.run, design, 8, backend="torch", chunk_size=8, **options)
    assert recorder.count({"_linalg_eigh"}) > 0
    assert recorder.count({"linalg_qr", "_linalg_svd"}) == 0
    assert recorder.count(SYNCS) <= (0 if "engine" in options else 40)  # those of a fit for each of two pieces
    assert recorder.largest < 2000**2 / 4


def test_the_iterative_solver_decomposes_nothing_large():
    x = torch.from_numpy(np.random.default_rng(0).standard_normal((2100, 2100)))
    x[:, :3] *= 5
    assert record(pss.fit, x, x[:50]).count({"_linalg_eigh"}, side=1400) == 0

"""`pss.torch`."""

import datetime
import os

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

import pss
import pss.torch
from pss._input import distributed
from tests.backends import close
from tests.data import pair

x, y = pair(1)
FIT = pss.fit(x + 0.01, y, method="adaptive")
MODULES = {
    pss.torch.AnomalyScore: FIT.anomaly_score,
    pss.torch.Projection: FIT.transform,
    pss.torch.Whitening: FIT.covariance.whiten,
    pss.torch.Mahalanobis: FIT.covariance.mahalanobis,
}
every_module = pytest.mark.parametrize("kind", MODULES)


@every_module
def test_values_shapes_and_gradients(kind):
    module, rows = kind(FIT), torch.tensor(x, requires_grad=True)
    close(module(rows), MODULES[kind](x))
    close(module(rows[0]), MODULES[kind](x[0]))
    close(module(rows.reshape(4, 10, 60)), MODULES[kind](x.reshape(4, 10, 60)))
    assert module(rows.float()).dtype == torch.float32
    assert torch.autograd.gradcheck(module, rows, fast_mode=True)
    assert not list(module.parameters())
    with pytest.raises(ValueError, match="60 features"):
        module(rows[:, :30])


@every_module
def test_buffers_follow_to_and_ignore_autocast(kind):
    module, rows = kind(FIT).to(torch.float32), torch.tensor(x).float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        close(module(rows), MODULES[kind](x), 1e-4)
    assert {(b.device.type, b.dtype) for b in module.to("meta").buffers()} == {("meta", torch.float32)}
    assert module(rows.to("meta")).is_meta


@every_module
def test_state_dict_loads_into_an_empty_module_or_one_of_another_rank(kind, tmp_path):
    torch.save(torch.nn.Sequential(kind(FIT)).state_dict(), tmp_path / "state.pt")
    other = pss.fit(torch.tensor(y), [torch.tensor(x)] * 2, method="adaptive", ranks=(3, 1, 1))
    before = other.covariance.mean.clone()
    for fresh in (torch.nn.Sequential(kind()), torch.nn.Sequential(kind(other))):
        fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
        close(fresh(torch.tensor(x)), MODULES[kind](x))
    assert torch.equal(other.covariance.mean, before)


@every_module
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compile_makes_one_graph(kind):
    rows = torch.tensor(x, requires_grad=True)
    result = torch.compile(kind(FIT), fullgraph=True, backend="aot_eager")(rows)
    close(result, MODULES[kind](x))
    close(torch.autograd.grad(result.sum(), rows)[0], torch.autograd.grad(kind(FIT)(rows).sum(), rows)[0])


@every_module
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_export_with_any_number_of_rows(kind):
    program = torch.export.export(kind(FIT), (torch.tensor(x),), dynamic_shapes=[{0: torch.export.Dim("rows")}])
    close(program.module()(torch.tensor(y)), MODULES[kind](y))


@every_module
def test_a_batch_of_fits_scores_for_each_member(kind):
    fit = pss.fit(np.stack([x, pair(2)[0], 2 * x]), y, method="adaptive")
    module, rows = kind(fit), torch.tensor(y[:15])
    for i in range(3):
        expected = kind(fit[i])(rows)
        width = tuple(slice(size) for size in expected.shape[1:])
        close(module(rows)[i][:, *width], expected)
        close(module(rows[0])[i][width], expected[0])
        close(module(rows.reshape(3, 5, 60))[i][:, *width], expected[5 * i : 5 * i + 5])


@every_module
def test_missing_values_are_scored_as_the_fit_scores_them(kind):
    rows = np.where(np.eye(40, 60), np.nan, x)
    fit, fresh = pss.fit(rows, y, method="adaptive", missing="estimate"), kind()
    fresh.load_state_dict(kind(fit).state_dict())
    owner = fit if MODULES[kind].__self__ is FIT else fit.covariance
    close(fresh(torch.tensor(rows)), getattr(owner, MODULES[kind].__name__)(rows))


def test_p_values():
    close(pss.torch.AnomalyScore(FIT).p_value(torch.tensor(y)), FIT.p_value(y))


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_small_and_large_variances_survive_half_precision(half):
    scales = np.geomspace(1e-3, 1e3, 60)
    fit, rows = pss.fit(x * scales, y * scales, method="adaptive"), torch.tensor(y * scales).to(half)
    close(pss.torch.Mahalanobis(fit).to(half)(rows), fit.covariance.mahalanobis(rows.double().numpy()), 1e-4)


def test_a_module_made_or_loaded_in_inference_mode_passes_gradients():
    with torch.inference_mode():
        made, loaded = pss.torch.Mahalanobis(pss.fit(torch.tensor(x))).float(), pss.torch.Mahalanobis()
        loaded.load_state_dict(made.state_dict())
    for module in (made, loaded):
        rows = torch.tensor(x).float().requires_grad_()
        assert torch.autograd.grad(module(rows).sum(), rows)[0].any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_no_product_is_lowered():
    matmul, seen = torch.backends.mkldnn.matmul, set()

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "mm" in function.__name__:
                seen.add(args[0].dtype == torch.float64 or matmul.fp32_precision == "ieee")
            return function(*args, **(kwargs or {}))

    module, rows = pss.torch.Whitening(FIT).float(), torch.tensor(x).float()
    matmul.fp32_precision = "bf16"
    try:
        for run in (module, torch.export.export(module, (rows,)).module()):
            with Products():
                run(rows)
    finally:
        matmul.fp32_precision = "none"
    assert seen == {True}


@pytest.mark.parametrize(
    ("backend", "carrier"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo,cuda:gloo", "cpu")]
)
def test_nccl_is_never_handed_host_memory(monkeypatch, backend, carrier):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backend)
    assert distributed._carrier("cpu", None) == carrier


def test_in_a_loader_worker():
    batches = [torch.tensor(x[:20]), torch.tensor(x[20:])]
    loader = DataLoader(
        batches, batch_size=None, collate_fn=pss.torch.Whitening(FIT), num_workers=1, multiprocessing_context="spawn"
    )
    close(torch.cat(list(loader)), FIT.covariance.whiten(x))


CUTS = (0, 10, 70, 90)


def merge_shards(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2, timeout=timeout)
    results = []
    for cut in CUTS:
        shard = pss.Moments.from_batches(torch.tensor(np.split(y, [cut])[rank]).split(8) if cut or rank else [])
        results.append(pss.fit(torch.tensor(x), pss.torch.merge_distributed(shard)).covariance.dense().numpy())
    assert pss.torch.merge_distributed(pss.Moments()).n == 0
    results.append(pss.fit(x, pss.torch.merge_distributed(pss.Moments().update(y[rank::2]))).covariance.dense())
    np.save(f"{folder}/{rank}.npy", results)
    dist.destroy_process_group()


def test_two_gloo_processes_with_unequal_and_empty_shards(tmp_path):
    torch.multiprocessing.spawn(merge_shards, args=(tmp_path,), nprocs=2)
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in (0, 1))
    np.testing.assert_array_equal(first, second)
    close(first, np.stack([pss.fit(x, y).covariance.dense()] * (len(CUTS) + 1)))


def test_misuse():
    with pytest.raises(ValueError, match="empty"):
        pss.torch.Whitening()(torch.zeros(3))
    with pytest.warns(UserWarning, match="shared subspace is empty"):
        assert pss.torch.Projection(pss.fit(x), "shared")(torch.tensor(x)).shape == (40, 0)
    with pytest.raises(ValueError, match="method='adaptive'"):
        pss.torch.AnomalyScore(pss.fit(x, y))
    with pytest.raises(RuntimeError, match="init_process_group"):
        pss.torch.merge_distributed(pss.Moments())

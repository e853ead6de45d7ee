"""Tracing, gradients, mixed precision, and the stand-ins for a GPU."""

import functools
import gc
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import pss
from pss._backend import precision
from pss._backend.random import Streams
from tests.backends import close, jax_default_mode
from tests.data import pair
from tests.steps.test_batched_fits import MEMBERS, X, Y, assert_member

x, y = pair(1)


def test_jit_and_vmap(method):
    fit = jax.jit(jax.vmap(lambda a, b: pss.fit(a, b, method=method, max_rank=30)))(X, Y)
    assert isinstance(fit, pss.Fit)
    assert fit.shared_basis.shape == (4, 60, 30)
    for i, member in enumerate(MEMBERS):
        assert_member(fit, i, pss.fit(*member, method=method))


def test_jax_without_x64():
    expected = pss.fit(x, y).covariance.dense()
    with jax_default_mode():
        for run in (pss.fit, jax.jit(lambda a, b: pss.fit(a, b, max_rank=6))):
            dense = run(jnp.asarray(x), jnp.asarray(y)).covariance.dense()
            assert dense.dtype == jnp.float32
            close(dense, expected, 3e-4)


def test_tracing_needs_a_width():
    with pytest.raises(ValueError, match="max_rank is needed"):
        jax.eval_shape(pss.fit, x, y)
    assert jax.eval_shape(lambda a, b: pss.fit(a, b, ranks=(3, 4)), x, y).distinct_basis.shape == (60, 3)


def test_a_fit_passes_through_jit_and_grad():
    fit, expected = pss.fit(jnp.asarray(x), jnp.asarray(y)), pss.fit(x, y).covariance
    gradient = jax.jit(jax.grad(lambda row, fit: fit.covariance.log_prob(row)))(jnp.asarray(x[0]), fit)
    close(gradient, -expected.solve(x[0] - expected.mean))


def test_lowering_for_cuda_keeps_full_precision_and_avoids_qr_and_svd(method):
    fit = jax.jit(lambda a, b: pss.fit(a, b, method=method, max_rank=40))
    shapes = [jax.ShapeDtypeStruct((3, n, 100), jnp.float32) for n in (90, 120)]
    text = jax.export.export(fit, platforms=["cuda"])(*shapes).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "syevd" in text
    assert not re.search("geqrf|gesvd|callback", text)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_nothing_leaves_a_device_without_values(method, batch):
    with FakeTensorMode(allow_non_fake_inputs=True):
        a, b = torch.empty((*batch, 40, 60), device="meta"), torch.empty((90, 60), device="meta")
        fit = pss.fit(a, b, method=method, max_rank=8, **({"margin": "bootstrap"} if method == "paper" else {}))
        results = [fit.transform(a, "contrast"), fit.covariance.log_prob(a), fit.covariance.min_variance_weights()]
    assert {result.device.type for result in results} == {"meta"}


def test_torch_draws_on_the_datas_device():
    streams = Streams(0, [0, 1], torch.empty(0, device="meta"))
    assert streams.normal(3).is_meta
    assert streams.chisquare(np.arange(4)).is_meta


def test_tensors_that_require_gradients_are_left_alone(method):
    a, b = torch.tensor(x, requires_grad=True), torch.tensor(y, requires_grad=True)
    fit = pss.fit(a, b, method=method)
    assert a.requires_grad
    assert not fit.covariance.basis.requires_grad
    np.testing.assert_array_equal(a.detach(), x)
    row = a[:2].detach().requires_grad_()
    for function in (
        fit.transform,
        fit.covariance.whiten,
        fit.covariance.log_prob,
        lambda v: fit.covariance.solve(v.T),
    ):
        assert torch.autograd.gradcheck(function, row, fast_mode=True)


def test_autocast_does_not_degrade_a_fit(method):
    a, b = torch.tensor(x).float(), torch.tensor(y).float()
    expected = pss.fit(a, b, method=method).covariance
    with torch.autocast("cpu", dtype=torch.bfloat16):
        covariance = pss.fit(a, b, method=method).covariance
        assert torch.equal(covariance.dense(), expected.dense())
        assert torch.equal(covariance.mahalanobis(a), expected.mahalanobis(a))


def test_tf32_is_off_during_a_fit_and_restored_after(monkeypatch):
    seen, eigh = [], torch.linalg.eigh
    matmul = torch.backends.mkldnn.matmul
    monkeypatch.setattr("array_api_compat.torch.linalg.eigh", lambda a: seen.append(matmul.fp32_precision) or eigh(a))
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        pss.fit(torch.tensor(x).float(), torch.tensor(y).float())
        assert set(seen) == {"ieee"}
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda a: torch.tensor(a).half(), torch.float32),
        (lambda a: torch.tensor(a).bfloat16(), torch.float32),
        (lambda a: torch.tensor(a).int(), torch.float64),
        (lambda a: a.astype(np.float16), np.float32),
        (lambda a: a.astype(np.int8), np.float64),
        (lambda a: jnp.asarray(a, jnp.bfloat16), jnp.float32),
    ],
)
def test_integers_and_halves_are_promoted(convert, dtype):
    a, b = np.round(3 * x), np.round(9 * y)
    dense = pss.fit(convert(a), convert(b)).covariance.dense()
    assert dense.dtype == dtype
    close(dense, pss.fit(a, b).covariance.dense(), 3e-4)


def test_source_avoids_what_syncs_or_loops_on_a_gpu():
    source = "".join(path.read_text() for path in Path(pss.__file__).parent.rglob("*.py") if path.parent.name != "_cli")
    assert 'linalg("eigh"' in source
    assert "class Mahalanobis" in source  # the modules at the top level are searched too
    assert not re.search(r"xp\.clip\(|linalg.{1,2}(qr|svd)", source)


def test_import_pulls_in_no_extra():
    extras = ["torch", "jax", "cupy", "sklearn", "pandas", "polars", "anndata", "matplotlib", "dask", "distributed"]
    code = "import sys, pss; pss.simulate.run(pss.simulate.paper_design(p=40), 2)"
    code += f"; print(set({extras}) & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


@pytest.mark.parametrize(
    "switch",
    [
        "backends.fp32_precision = 'tf32'",
        "backends.cudnn.fp32_precision = 'tf32'",
        "backends.cuda.matmul.fp32_precision = backends.fp32_precision = 'tf32'",
        "backends.cuda.matmul.allow_tf32 = True",
        "torch.set_float32_matmul_precision('medium')",
    ],
)
def test_every_way_to_allow_tf32_is_left_as_it_was(switch):
    backends = torch.backends
    leaves = backends.cuda.matmul, backends.mkldnn.matmul

    def reset():
        torch.set_float32_matmul_precision("highest")
        for holder in (*leaves, backends.cudnn, backends):
            holder.fp32_precision = "none"

    def state(call):
        """Flipping the parents afterwards shows whether a switch that followed them still does."""
        exec(switch, {"torch": torch, "backends": backends})
        call()
        seen = [leaf.fp32_precision for leaf in leaves]
        seen += [] if "fp32" in switch else [backends.cuda.matmul.allow_tf32]
        for parent in (backends, backends.cudnn):
            parent.fp32_precision = "ieee"
            seen += [leaf.fp32_precision for leaf in leaves]
        reset()
        return seen

    def fit():
        for device, leaf in zip(("cuda", "cpu"), leaves, strict=True):
            with precision._TORCH_IEEE[device]:
                assert leaf.fp32_precision in ("ieee", "none")
        pss.fit(torch.tensor(x).float(), torch.tensor(y).float())

    try:
        assert state(fit) == state(lambda: None)
    finally:
        reset()


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_torch_vmap_over_a_fit_and_over_gradients(method):
    a, b = torch.tensor(X[:2]), torch.tensor(Y[0])

    def logdet(rows):
        return pss.fit(rows, b, method=method, max_rank=30).covariance.logdet()

    close(torch.func.vmap(logdet)(a), logdet(a))
    covariance = pss.fit(a[0], b, method=method).covariance
    gradients = torch.func.vmap(torch.func.grad(covariance.mahalanobis))(b[:4])
    close(gradients, 2 * covariance.solve((b[:4] - covariance.mean).T).T)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fit_inside_compiled_code(method):
    def distances(a, b):
        return pss.fit(2 * a, b, method=method).covariance.mahalanobis(a) + 1

    data = torch.tensor(x), torch.tensor(y)
    close(torch.compile(distances, backend="eager")(*data), distances(*data))


def test_constants_made_in_inference_mode_do_not_reach_autograd():
    rows = torch.tensor(x).where(torch.arange(60) != 3, torch.nan)
    fit = pss.fit(rows, torch.tensor(y), missing="estimate")
    with torch.inference_mode():
        expected = fit.covariance.log_prob(rows)
    densities = fit.covariance.log_prob(rows.requires_grad_())
    close(densities, expected)
    assert torch.autograd.grad(densities.sum(), rows)[0].isfinite().all()


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.thorough
def test_a_sharded_batch_stays_sharded(explicit):
    devices = np.array(jax.devices("cpu"))
    mesh = jax.make_mesh((2,), ("batch",), devices=devices) if explicit else jax.sharding.Mesh(devices, ("batch",))
    targets = jax.device_put(X, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("batch")))
    fit, expected = pss.fit(targets, jnp.asarray(Y[0])), pss.fit(X, Y[0])
    distances = fit.covariance.mahalanobis(targets)
    close(distances, expected.covariance.mahalanobis(X))
    for array in (fit.shared_rank, fit.covariance.basis, distances):
        assert [shard.data.shape[0] for shard in array.addressable_shards] == [2, 2]
    close(fit[3].covariance.logdet(), expected[3].covariance.logdet())


def test_jax_on_a_cpu_compiles_nothing_for_a_new_rank(caplog):
    cpu = jax.devices("cpu")[0]
    first, second = (
        [jax.device_put(rows, cpu) for rows in sets]
        for sets in (pair(1, p=61), pair(2, p=61, shared=4, distinct=(3, 5)))  # a shape that no other test compiles
    )
    with jax.log_compiles():
        pss.fit(*first)
        assert "Compiling" in caplog.text
        caplog.clear()
        fit = pss.fit(*second)
    assert int(fit.target_rank) > 4
    assert "Compiling" not in caplog.text


def test_concrete_data_beside_traced_data():
    background = jnp.asarray(y)
    logdet = jax.jit(lambda rows: pss.fit(rows, background, max_rank=6).covariance.logdet())(x)
    close(logdet, pss.fit(x, y).covariance.logdet())


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux limits memory mappings")
def test_compiled_steps_are_released_before_the_memory_mappings_run_out(monkeypatch):
    """Each new shape maps more machine code, and at the limit XLA crashes the process."""
    tracing, memory = pss._backend.tracing, pss._backend.memory
    # A cache of its own, so that the other tests need not compile again.
    monkeypatch.setattr(tracing, "_compiled", functools.cache(tracing._compiled.__wrapped__))
    monkeypatch.setattr(tracing, "_COMPILATIONS_PER_CHECK", 1)
    step = tracing.jit_on_jax(lambda x: jax.numpy.cumsum(x) + 1)

    def mappings_after(sizes):
        for size in sizes:
            close(step(jax.device_put(np.ones(size))), np.arange(size) + 2.0)
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    monkeypatch.setattr(memory, "_MAX_MAPPED_FRACTION", 1)
    before, kept = mappings_after([1]), mappings_after(range(2, 22))
    monkeypatch.setattr(memory, "_MAX_MAPPED_FRACTION", 0)
    assert mappings_after(range(22, 25)) < (before + kept) / 2

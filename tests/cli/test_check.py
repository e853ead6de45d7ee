"""`pss check` passes on a sound device, and fails when any one routine is broken."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import pss
from pss._backend import precision
from pss._cli import check, fit_checks, main
from pss._cli.routine_checks import routine_checks
from pss._cli.tf32_check import tf32_checks

LIKE = torch.empty(0, dtype=torch.float64)
STANDARD = {name: f"array_api_compat.torch.linalg.{name}" for name in ("eigh", "eigvalsh", "inv", "solve", "slogdet")}
ROUTINES = STANDARD | {name: f"torch.linalg.{name}" for name in ("cholesky_ex", "solve_triangular")}
ROUTINES["matmul"] = "torch.Tensor.__matmul__"


def replace_routine(monkeypatch, name, change):
    """Pass the routine's arguments and result through `change`."""
    real = torch.matmul if name == "matmul" else getattr(torch.linalg, name)
    monkeypatch.setattr(ROUTINES[name], lambda *given, **keywords: change(given[0], real(*given, **keywords)))


def slightly_wrong(_, result):
    if isinstance(result, tuple):
        return type(result)([slightly_wrong(_, part) for part in result])
    return result * 1.001 if result.is_floating_point() else result


def failing(*_):
    raise RuntimeError("cusolver error")


def failures(comparisons, like=LIKE):
    results = [check.run_comparison(comparison, like) for comparison in comparisons]
    return {result.name: result.error for result in results if not result.agrees}


def test_a_correct_device_agrees(capsys):
    assert main(["check", "--backend", "torch", "--dtype", "float32"]) == 0
    report = capsys.readouterr().out
    assert report.count(" ok") == 26
    assert all(text in report for text in ("all 26 agree", f"torch {torch.__version__}", "cpu", "NumPy ms"))
    assert torch.get_float32_matmul_precision() == "highest"


@pytest.mark.parametrize("name", ROUTINES)
def test_a_routine_that_is_slightly_wrong_disagrees(monkeypatch, name):
    replace_routine(monkeypatch, name, slightly_wrong)
    assert set(failures(routine_checks(LIKE)).values()) == {None}


@pytest.mark.parametrize("name", ROUTINES)
def test_a_routine_that_raises_is_reported_with_its_error(monkeypatch, name):
    replace_routine(monkeypatch, name, failing)
    assert set(failures(routine_checks(LIKE)).values()) == {"RuntimeError: cusolver error"}


@pytest.mark.parametrize(
    ("affected", "noticed_by"),
    [
        (lambda matrix: not matrix.any(), "eigh, zero matrices"),
        (lambda matrix: matrix.ndim > 2 and matrix.shape[-1] > 32, "eigh"),
        (lambda matrix: bool((np.isclose(np.linalg.eigvalsh(matrix), 4)).sum() > 5), "eigh, tied eigenvalues"),
    ],
)
def test_an_eigensolver_that_returns_nan_on_some_matrices(monkeypatch, affected, noticed_by):
    replace_routine(monkeypatch, "eigh", lambda a, pair: (pair[0], pair[1] * np.nan) if affected(a) else pair)
    assert noticed_by in failures(routine_checks(LIKE))


def test_every_factorisation_in_the_source_is_among_those_broken_here():
    source = "".join(path.read_text() for path in Path(pss.__file__).parent.rglob("*.py"))
    called = {*re.findall(r'linalg\(\s*"(\w+)"', source), *re.findall(r'(?:xp|torch|\)|"\])\.linalg\.(\w+)', source)}
    assert "eigh" in called
    assert called - {"diagonal", "cholesky"} <= set(ROUTINES)  # Torch's Cholesky is cholesky_ex


def test_the_other_checks_run_after_one_raises(monkeypatch, capsys):
    monkeypatch.setattr(check, "engine_checks", list)
    replace_routine(monkeypatch, "cholesky_ex", failing)
    assert main(["check", "--backend", "torch"]) == 1
    report = capsys.readouterr().out
    assert re.search(r"adaptive fit, not spiked +ERROR RuntimeError: cusolver error\n(.*\n)*paper batch .* ok", report)


def test_a_fit_that_leaves_tf32_on_disagrees(monkeypatch):
    """A CPU may have no TF32, so products are rounded here whenever the switch allows it."""

    def rounded_if_allowed(_, product):
        return product.bfloat16().float() if precision.torch_lowers_products("cpu") else product

    replace_routine(monkeypatch, "matmul", rounded_if_allowed)
    assert failures(tf32_checks(LIKE)) == {}
    monkeypatch.setattr(precision, "_TORCH_IEEE", {})
    assert list(failures(tf32_checks(LIKE))) == ["TF32 switched on"]


def test_the_data_take_both_routes_of_the_adaptive_method():
    decaying, spiked = (
        pss.fit(*data, method="adaptive") for data in (fit_checks._slowly_decaying_data(), fit_checks.spiked_data())
    )
    assert spiked.covariance.basis.shape[-1] < 12 < 50 < decaying.covariance.basis.shape[-1]


def test_a_device_without_eigh_exits_with_2_and_one_line(monkeypatch, capsys):
    replace_routine(monkeypatch, "eigh", failing)
    assert main(["check", "--backend", "torch"]) == 2
    assert capsys.readouterr() == ("", "pss: torch cannot run eigh on this device. RuntimeError: cusolver error\n")


@pytest.mark.parametrize("library", ["torch", "jax", "cupy", "numpy"])
def test_a_missing_device_exits_with_2_and_one_line(capsys, library):
    assert main(["check", "--backend", library, "--device", "cuda:99"]) == 2
    output = capsys.readouterr()
    assert len((output.out + output.err).splitlines()) == 1

"""Many fits on one prepared background, beside a plain loop and a short Torch script; and what float32 costs."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import pss
from benchmarks.cases import MEMBERS, decaying_data, windows
from benchmarks.protocols import arrays
from benchmarks.ratios import GENES, STOCKS
from benchmarks.script import ridge_script
from tests.backends import close
from tests.data import peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore::pss.FitWarning")
LOOPED = 32


def classes():
    """Of 20 embeddings of queries, on a background of 1,200."""
    if "PSS_DATA" in os.environ:
        rows, background = arrays(Path(os.environ["PSS_DATA"]) / "problems", "queries_minilm", "target", "background")
    else:
        rows, background = decaying_data(381, 150, 1200)
    rng = np.random.default_rng(0)
    return np.stack([rng.permutation(rows)[:20] for _ in range(MEMBERS)]), background


@pytest.mark.parametrize(
    ("make", "method", "call"),
    [
        (windows, "paper", pss.fit),
        (windows, "adaptive", pss.fit),
        (windows, "adaptive", pss.estimate_covariance),
        (classes, "adaptive", pss.estimate_covariance),
    ],
)
def test_a_batch(timed, make, method, call):
    targets, background = make()
    settings = {"background": pss.prepare(background, method=method), "method": method}
    beside = {"loop": lambda: [call(rows, **settings) for rows in targets[:LOOPED]]}
    case, items = f"{make.__name__}, {method} {call.__name__}", {"loop": LOOPED / MEMBERS}
    batch = timed(
        case, "batch", partial(call, targets, **settings), 5 if method == "paper" else 2, False, beside, items
    )
    whole, last = (getattr(result, "covariance", result) for result in (batch, timed.results["loop"][-1]))
    close(whole.logdet()[LOOPED - 1], last.logdet(), 1e-6)


@pytest.mark.parametrize("make", [windows, classes])
def test_the_torch_script(timed, make):
    factors = timed(make.__name__, "Torch script", partial(ridge_script, torch.from_numpy(make()[0])), 5)
    assert factors.isfinite().all()


def test_a_batch_of_float32_tensors(timed):
    def fitter(dtype):
        targets, background = (torch.tensor(rows, dtype=dtype) for rows in windows())
        return partial(pss.fit, targets, pss.prepare(background, method="adaptive"), method="adaptive")

    beside = {"float64": fitter(torch.float64)}
    single = timed("windows as tensors", "float32", fitter(torch.float32), 1, False, beside).covariance
    close(single.logdet(), timed.results["float64"].covariance.logdet().float(), 1e-3)


def test_the_covariance_alone_of_one_wide_fit(timed):
    x, y = decaying_data(*map(int, GENES.split("x")))
    ours, whole = (partial(call, x, y, method="adaptive") for call in (pss.estimate_covariance, pss.fit))
    found = timed(f"{GENES}, decaying", "estimate_covariance", ours, 3, False, {"fit": whole})
    close(found.logdet(), timed.results["fit"].covariance.logdet())


@pytest.mark.parametrize("method", ["paper", "adaptive"])
@pytest.mark.parametrize(("size", "rounds"), [(STOCKS, 8), (GENES, 2)])
def test_one_fit_in_float32(timed, measured, size, rounds, method):
    doubles, case = decaying_data(*map(int, size.split("x"))), f"{size}, {method}"
    sets = {"float32": [np.float32(rows) for rows in doubles], "float64": doubles}
    single, double = (partial(pss.fit, *map(torch.from_numpy, own), method=method) for own in sets.values())
    found = timed(case, "float32", single, rounds, False, {"float64": double})
    close(found.target_noise, timed.results["float64"].target_noise.float(), 1e-3)
    for name, own in sets.items():  # on NumPy, whose memory the tracer sees
        measured[f"{case}: {name} bytes"] = peak_bytes(partial(pss.fit, *own, method=method))

"""The README, the pages and the examples run, and the API page is complete."""

import doctest
import importlib
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pss
from tests.data import pair

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ["pss", "pss.rmt", "pss.simulate", "pss.torch", "pss.sklearn", "pss.plot"]


def code_of(page):
    """Blocks marked `python` run, in order. Those that need a GPU or a cluster are marked `py`."""
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_code_on_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), {})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert printed
    for shown in re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_is_documented(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    for member in set(module.__all__) - {"__version__"}:
        assert re.search(rf"[`.]{member}\b", page), member
        assert getattr(module, member).__doc__


def test_the_docstring_example():
    assert doctest.testmod(pss._fit) == (0, 4)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "docs" / "examples" / name))


def test_portfolio_example(tmp_path, monkeypatch, capsys):
    returns = pair(1, p=100, n_x=470)[0]
    prices = pd.DataFrame(np.exp(np.cumsum(returns - returns.mean(axis=0), axis=0) / 500))
    prices.index = pd.bdate_range("2020-01-01", periods=470)
    prices.iloc[100, 3] = np.nan
    prices.to_csv(tmp_path / "prices.csv")
    example = run_example("portfolio.py", monkeypatch, tmp_path / "prices.csv", prices.index[450].date())
    assert (example["target"].shape, example["background"].shape) == ((61, 99), (378, 99))
    assert "next 19 days" in capsys.readouterr().out


def test_portfolio_example_on_real_prices(real_data, monkeypatch, capsys):
    run_example("portfolio.py", monkeypatch, real_data / "sp500_prices_wide_uncleaned.csv", "2020-02-28")
    alone, paper, adaptive = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert adaptive < paper < alone


def test_expression_example(real_data, tmp_path, monkeypatch):
    example = run_example("expression.py", monkeypatch, real_data / "Data_Cortex_Nuclear.csv", tmp_path / "mice.png")
    pyplot.close("all")
    assert example["target"].shape == (270, 77)
    assert (tmp_path / "mice.png").read_bytes().startswith(b"\x89PNG")


def test_encoder_example(monkeypatch, capsys):
    run_example("encoder.py", monkeypatch)
    shared, contrast = map(float, re.findall(r"score: ([\d.]+)", capsys.readouterr().out))
    assert shared < 0.7 < 0.85 < contrast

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
from benchmarks import protocols
from pss._result.status import Caution, Status
from tests.data import pair

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ["pss", "pss.rmt", "pss.simulate", "pss.torch", "pss.sklearn", "pss.skfolio", "pss.scanpy", "pss.plot"]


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


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"
    assert "{cite" not in page.read_text()  # GitHub would show the role as it is


def test_the_files_that_the_guide_names_exist():
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "CONTRIBUTING.md").read_text())
    files = [path.as_posix() for folder in ("src", "tests", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    assert len(names) > 20
    assert [name for name in names if not any(file.endswith(f"/{name}") for file in files)] == []


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_is_documented(name):
    module, page = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    for member in set(module.__all__) - {"__version__", "rmt", "simulate"}:
        assert re.search(rf"automodule:: {name}\n|:: {name}\.{member}\b", page), member
        assert getattr(module, member).__doc__


def test_the_docstring_example():
    assert doctest.testmod(pss._core.fitting) == (0, 4)


def require_model(name):
    try:
        importlib.import_module("huggingface_hub").hf_hub_download(name, "config.json")
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "docs" / "examples" / name))


BREAKS = [False, True, True]  # the paper's method, under white, unequal and correlated noise


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:.*non-interactive")
@pytest.mark.parametrize(
    ("name", "holds"),
    [
        pytest.param(
            "5_heavy_tails",
            lambda run: run["told"].loc["t5", "as published"]["heavy_tails"] > 0.9,
            marks=pytest.mark.thorough,
        ),
        ("1_portfolio", lambda run: run["excess"]["Ledoit-Wolf, 42 days"].mean() > 0),
        ("2_contrast", lambda run: run["test"].p_values[0] < 0.01 and run["corrected"].shape == (240, 765)),
        ("3_anomalies", lambda run: run["flagged"][~run["truth"]].float().mean() < 1 / 8 and run["areas"][0] > 0.85),
        ("4_sweep", lambda run: (run["means"]["paper"] > run["means"]["pooled ridge"]).tolist()[::2] == BREAKS),
    ],
)
def test_tutorial(name, holds):
    if name == "3_anomalies":
        require_model("microsoft/resnet-18")
    run = runpy.run_path(str(ROOT / "docs" / "gallery" / f"plot_{name}.py"))
    pyplot.close("all")
    assert holds(run)


def test_every_caution_is_explained():
    page = (ROOT / "docs" / "reading.md").read_text()
    codes = [name.lower() for kind in (Status, Caution) for name in kind.__members__ if name != "OK"]
    assert [code for code in codes if not code.startswith("background") and f"`{code}`" not in page] == []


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
    assert max(adaptive, paper) < alone


def test_expression_example(real_data, tmp_path, monkeypatch):
    example = run_example("expression.py", monkeypatch, real_data / "Data_Cortex_Nuclear.csv", tmp_path / "mice.png")
    pyplot.close("all")
    assert example["target"].shape == (270, 77)
    scores = example["fit"].transform(example["target"], "contrast", 2)
    assert protocols.separation(scores.to_numpy(), example["mice"]["Genotype"][scores.index]) >= 0.85
    assert (tmp_path / "mice.png").read_bytes().startswith(b"\x89PNG")


def test_pandemic_example(real_data, tmp_path, monkeypatch):
    risk = run_example("pandemic.py", monkeypatch, real_data / "sp500_covid.npz", tmp_path / "risk.png")["risk"].iloc[
        -1
    ]
    pyplot.close("all")
    assert risk[["PSS", "target only, spiked"]].tolist() == pytest.approx([55.9, 63.3], abs=0.1)


read_prices = runpy.run_path(str(ROOT / "docs" / "examples" / "prices.py"))["read_prices"]
PRICES = pd.DataFrame(
    np.random.default_rng(0).uniform(5, 2000, (30, 4)).round(2),
    pd.bdate_range("2021-01-04", periods=30, name="Date"),
    list("ABCÉ"),
)
SAVED = {
    "plain": lambda: PRICES.to_csv().encode(),
    "day first": lambda: PRICES.to_csv(date_format="%d/%m/%Y").encode(),
    "month first, short years": lambda: PRICES.to_csv(date_format="%m/%d/%y").encode(),
    "month names": lambda: PRICES.to_csv(date_format="%d-%b-%Y").encode("cp1252"),
    "semicolons": lambda: PRICES.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode("utf-8-sig"),
    "UTF-16": lambda: PRICES.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "title and empty rows": lambda: ("Prices,,,,\n\n" + PRICES.to_csv().replace("\n", "\n,,,,\n")).encode(),
    "newest first": lambda: PRICES[::-1].to_csv(date_format="%d/%m/%Y").encode(),
    "money": lambda: PRICES.map("${:,.2f}".format).to_csv().encode(),
    "row numbers": lambda: PRICES.reset_index().to_csv().encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_prices_as_spreadsheets_save_them(tmp_path, form):
    (tmp_path / "prices.csv").write_bytes(SAVED[form]())
    prices = read_prices(tmp_path / "prices.csv")
    assert (list(prices.index), list(prices.columns)) == (list(PRICES.index), list(PRICES.columns))
    np.testing.assert_array_equal(prices, PRICES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PRICES[:5].to_csv(date_format="%d/%m/%Y"), "day or month first"),
        (PRICES.to_csv(header=False), "Add a header"),
        (PRICES.to_csv() + "2021-01-04,1,2,3,4\n", "2021-01-04 has two rows"),
        (PRICES.to_csv() + "2021-03-04,1,2\n", "Line 32 has 3 cells"),
        (PRICES.to_csv() + "2021-03-04,1,2,x,4\n", "Line 32 has 'x' for C"),
        (
            "Date;A;B;C\n2021-01-04;1.234;2.345;3.456\n2021-01-05;1.234;2.345;3.456\n",
            "decimal points or decimal commas",
        ),
    ],
    ids=lambda value: value[-20:],
)
def test_prices_that_could_be_misread_are_refused(tmp_path, text, message):
    (tmp_path / "prices.csv").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=message):
        read_prices(tmp_path / "prices.csv")

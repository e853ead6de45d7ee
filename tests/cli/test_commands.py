"""`pss demo` and `pss study`."""

import dataclasses
import re

import pandas as pd
import pytest

from pss._cli import main
from pss.studies.catalogue import STUDIES


def test_demo(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    alone, paper, adaptive = (float(line.split()[-1]) for line in output.splitlines()[-6:-3])
    assert "The true shared rank is 5" in output
    assert adaptive < paper < alone


@pytest.fixture
def small_studies(monkeypatch):
    """Keep each study's first two cases, which are its smallest."""
    for name, study in STUDIES.items():
        monkeypatch.setitem(STUDIES, name, dataclasses.replace(study, cases=dict(list(study.cases.items())[:2])))


@pytest.mark.usefixtures("small_studies")
@pytest.mark.parametrize("flags", [[], ["--engine", "spectral", "--backend", "torch", "--device", "cpu"]], ids=str)
@pytest.mark.thorough
def test_all_studies(tmp_path, capsys, flags):
    assert main(["study", "all", "--reps", "2", "--out", str(tmp_path), *flags]) == 0
    assert re.search(r"top, p=200 +\d\.\d\d \(\d\.\d\d\) \[4\.58 \(0\.05\)\]", capsys.readouterr().out)
    for name in STUDIES:
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert len(table) == 4
        assert not table.isna().any().any()
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert ("rank_MgCov" in pd.read_csv(tmp_path / "table1.csv")) == (not flags)


def test_studies_of_theory_meet_their_limits(tmp_path):
    for name in ("convergence", "pooling", "weight"):
        main(["study", name, "--reps", "40", "--engine", "spectral", "--out", str(tmp_path)])
    means = {path.stem: pd.read_csv(path).groupby("case").mean() for path in tmp_path.glob("*.csv")}
    largest, reduced = means["convergence"].loc["m=20"], means["pooling"].loc["reduced"]
    assert list(largest.filter(like="cosine")) == pytest.approx(list(largest.filter(like="limit")), abs=0.02)
    for scheme in ("target", "background", "simple", "total"):
        assert reduced[f"error_{scheme}"] == pytest.approx(reduced[f"limit_{scheme}"], rel=0.03)
    for _, row in means["weight"].iterrows():
        assert float(row.filter(like="projection").idxmin().split("_")[1]) == pytest.approx(
            row["alpha_optimal"], abs=0.1
        )


def test_list_and_a_missing_name(capsys):
    assert main(["study", "--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(STUDIES)
    assert main(["study"]) == 2
    assert "--list" in capsys.readouterr().err

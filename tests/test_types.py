"""What a user's type checker sees of the package."""

import inspect
import re
import subprocess
import sys

import array_api_strict
import pytest

from pss._backend import numpy_api

PROGRAM = """
import numpy as np
import pss

x = np.zeros((20, 5))
fit = pss.fit(x, x, method="adaptive", groups=range(20))
largest: float = np.linalg.norm(fit.shared_basis, axis=0).max() + fit.covariance.mahalanobis(x).sum()
both: pss.Fit = pss.stack([fit, fit])
table = pss.simulate.run(pss.simulate.paper_design("top", 100, student_t=5), 10, method="paper")

pss.fit(x, metod="adaptive")  # slip
pss.fit(x, method="adaptve")  # slip
fit.transform(x, "contrst")  # slip
pss.estimate_covariance(x, missing="drop")  # slip
pss.estimate_covariance(x).shared_rank  # slip
pss.prepare(x, centre=False)  # slip
pss.stability(x, x, method="adaptve")  # slip
pss.load("fit.npz", backend="pytorch")  # slip
pss.rmt.shrink(x, 2.0, loss="frobenious")  # slip
pss.simulate.paper_design("tops")  # slip
pss.simulate.paper_design("top", student=5)  # slip
pss.simulate.run(pss.simulate.paper_design(), engine="spectrl")  # slip
pss.simulate.run(pss.simulate.paper_design(), weights=x)  # slip
"""


@pytest.mark.slow
def test_mypy_finds_a_users_slips_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nfollow_imports = silent\n[mypy-torch.*,jax.*,scipy.*,sklearn.*,pandas.*,matplotlib.*]\n"
        "follow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    report = subprocess.run([sys.executable, "-m", "mypy", "program.py"], cwd=tmp_path, capture_output=True, text=True)
    found = {int(line) for line in re.findall(r"^program.py:(\d+): error", report.stdout, re.MULTILINE)}
    assert found == {i for i, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# slip")}, report.stdout


def test_our_numpy_functions_take_the_arguments_of_the_standard():
    def parameters(function):
        return [(one.name, one.kind) for one in inspect.signature(function).parameters.values()]

    ours = {
        name: function
        for name, function in vars(numpy_api).items()
        if not name.startswith("_") and getattr(function, "__module__", "") == numpy_api.__name__
    }
    assert len(ours) > 10
    for name, function in ours.items():
        assert parameters(function) == parameters(getattr(array_api_strict, name)), name

"""Installed outside the checkout, with none of the extras, the demo runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.thorough
def test_from_a_wheel_and_from_a_git_url(tmp_path):
    def run(*command):
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    source, tools = tmp_path / "source", tmp_path / "env" / "bin"
    shutil.copytree(ROOT / "src", source / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Source"]):
        run("git", "-C", source, *identity, *arguments)
    run(sys.executable, "-m", "venv", tools.parent)
    run(tools / "pip", "wheel", "--no-deps", source)

    for package in (next(tmp_path.glob("pss_cov-*.whl")), f"git+{source.as_uri()}"):
        run(tools / "pip", "install", "--no-compile", package)
        assert "target only" in run(tools / "pss", "demo")
        assert run(tools / "python", "-c", "import pss; print(pss.__file__)").startswith(str(tools.parent))
        run(tools / "pip", "uninstall", "--yes", "pss-cov")

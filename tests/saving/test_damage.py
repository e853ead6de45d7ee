"""Change and cut the bytes of what was saved. Each file opens unchanged, or gets our own error that names it."""

import shutil

import numpy as np
import pytest

import pss
from pss.simulate import run
from tests.saving.test_results import FILES, assert_whole, x, y
from tests.simulate.test_workers_and_checkpoints import DESIGN, assert_same_table


def damaged(content, times):
    rng = np.random.default_rng(0)
    for _ in range(times):
        # Half of the changes fall near the end, where the archive's directory stands.
        at = rng.integers(max(0, len(content) - 3000) if rng.random() < 0.5 else 0, len(content))
        flipped = bytes([content[at] ^ 1 << rng.integers(8)])
        endings = flipped + content[at + 1 :], content[at + rng.integers(1, 50) :], b""
        yield content[:at] + endings[rng.choice(3, p=[0.8, 0.1, 0.1])]


def refusals(path, times, check):
    messages = []
    for content in damaged(path.read_bytes(), times):
        path.write_bytes(content)
        try:
            check()
        except ValueError as error:
            messages.append(str(error))
    return messages


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_fit(tmp_path, version):
    path = tmp_path / "my fit.npz"
    shutil.copy(FILES / f"fit-v{version}.npz", path)
    whole = pss.load(path)
    messages = refusals(path, 120, lambda: assert_whole(pss.load(path), whole))
    assert len(messages) > 40
    assert [message for message in messages if path.name not in message] == []


@pytest.mark.parametrize("pattern", ["settings.npz", "chunk-*.npz"])
def test_a_checkpoint(tmp_path, pattern):
    whole = run(DESIGN, 2, checkpoint=tmp_path, chunk_size=2)
    (name,) = (path.name for path in tmp_path.glob(pattern))
    messages = refusals(tmp_path / name, 80, lambda: assert_same_table(run(DESIGN, 2, checkpoint=tmp_path), whole))
    assert len(messages) > 25
    assert [message for message in messages if name not in message] == []


def test_a_tilde_means_home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    pss.save(pss.fit(x, y), "~/fit.npz")
    run(DESIGN, 1, checkpoint="~/runs")
    assert pss.load("~/fit.npz").n_target == len(x)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.npz", "runs"]

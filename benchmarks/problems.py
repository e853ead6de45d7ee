"""The fifteen real problems, cut into target, background and held-out rows. `docs/data.md` has their origins."""

from typing import NamedTuple

import numpy as np

SIZES = (30, 100)
HISTORY, HORIZON = 378, 21


class Split(NamedTuple):
    target: np.ndarray
    background: np.ndarray
    held_out: np.ndarray
    groups: np.ndarray | None = None


def problems(folder):
    """Return each problem's arrays, by its name."""
    paths = [path for part in ("problems", "more_problems") for path in (folder / part).glob("*.npz")]
    files = {path.stem: np.load(path) for path in sorted(paths, key=lambda path: path.stem)}
    return {
        name: {key: array.astype(float) if array.dtype.kind == "f" else array for key, array in file.items()}
        for name, file in files.items()
    }


def in_time_order(problem):
    return "returns" in problem or "in_time_order" in problem


def varying(split):
    """Drop the features that are constant in the target, whose likelihood has no bound."""
    kept = np.ptp(split.target, axis=0) > 0
    return Split(*(rows[:, kept] for rows in split[:3]), split.groups)


def splits(problem, n, repeats=3, windows=32):
    """Return splits with n target rows. Held-out rows come later in time, or from other groups, where those exist."""
    if "returns" in problem:
        days = np.linspace(HISTORY + max(SIZES), len(problem["returns"]) - HORIZON - 1, windows).astype(int)
        cuts = [np.split(problem["returns"], [day - n - HISTORY, day - n, day, day + HORIZON]) for day in days]
        return [varying(Split(recent, history, following)) for _, history, recent, following, _ in cuts]
    rows, found = problem["target"], []
    n = min(n, int(0.75 * len(rows)))
    for repeat in range(repeats):
        rng, groups = np.random.default_rng(repeat), None
        if "in_time_order" in problem:
            end = max(SIZES) + repeat * 390
            chosen, held, groups = slice(end - n, end), slice(end + 20, end + 320), 5 * np.arange(n) // n
        elif "groups" in problem:
            names, codes = np.unique(problem["groups"], return_inverse=True)
            codes = rng.permutation(len(names))[codes]
            held = 2 * codes >= len(names)
            chosen = rng.permutation(np.flatnonzero(~held))[:n]
            groups = codes[chosen]
        else:
            chosen, held = np.split(rng.permutation(len(rows))[: n + 500], [n])
        found.append(varying(Split(rows[chosen], problem["background"], rows[held], groups)))
    return found


def anomaly_tasks(problem, n=100):
    """Yield (task, target, background, normal rows, anomalies): the problem's outliers, and each label's others."""
    rows, tasks = problem.get("target"), []
    if "outliers" in problem:
        tasks.append(("outliers", rows, problem["outliers"]))
    for label in np.unique(problem.get("labels", [])):
        own = problem["labels"] == label
        tasks += [(f"label {label}", rows[own], rows[~own])] if own.sum() >= 30 else []
    for task, normal, anomalies in tasks:
        for repeat in range(3):
            shuffled = np.random.default_rng(repeat).permutation(normal)
            size = min(n, 2 * len(normal) // 3)
            yield task, shuffled[:size], problem["background"], shuffled[size:], anomalies

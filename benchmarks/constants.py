"""Halve and double each constant of the adaptive method: `python -m benchmarks.constants FOLDER [NAME ...]`."""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import pss
from benchmarks.problems import SIZES, problems, splits
from benchmarks.protocols import table
from benchmarks.real_problems import adaptive, loss
from pss._methods.adaptive import constants
from tests.corruptions import CORRUPTIONS, corrupted

# These bound time and memory, at sizes that the benchmarks of speed reach and these problems do not.
OF_SIZE = {"LARGEST_FULLY_FOLDED", "LARGEST_COMPLETE_SPARSE", "LEADING_DENSE", "LEADING_SPARSE"}
MAX_LOSS = 10  # replicates without their groups lose thousands, with a caution, and would drown the other cells


def results(cells, designs):
    """Return each cell's loss and share of small p-values, each design's error and rank, and every caution."""
    fits = [adaptive(split, split.background) for split in cells]
    tables = [pss.simulate.run(design, 20, method="adaptive") for design in designs]
    losses = [loss(fit.covariance, split.held_out) for fit, split in zip(fits, cells, strict=True)]
    return (
        np.minimum(losses, MAX_LOSS),
        np.array([np.mean(fit.p_value(split.held_out)) for fit, split in zip(fits, cells, strict=True)]),
        np.log([one["covariance_error"].mean() for one in tables]),
        np.concatenate([one["shared_rank"] for one in tables]),
        np.array([" ".join(fit.cautions) for fit in fits]),
    )


def changed(value, factor):
    if isinstance(value, tuple):  # a grid loses every other point, or its second half
        return value[::2] if factor < 1 else value[len(value) // 2 :]
    return type(value)(value * factor)


def rows(cells, designs, names):
    *measures, ranks, cautions = results(cells, designs)
    for name in names:
        for factor in (0.5, 2):
            with mock.patch.object(constants, name, changed(getattr(constants, name), factor)):
                *new, new_ranks, new_cautions = results(cells, designs)
            moves = [np.nan_to_num(after - before, nan=np.inf) for after, before in zip(new, measures, strict=True)]
            largest = (f"{move[np.abs(move).argmax()]:+.3f}" for move in moves)
            yield [name, str(factor), *largest, str(np.sum(new_ranks != ranks)), str(np.sum(new_cautions != cautions))]


def main(folder, names):
    warnings.simplefilter("ignore")
    data = problems(folder)
    cells = [splits(problem, n, repeats=1, windows=2)[-1] for problem in data.values() for n in SIZES]
    plain = splits(data["fmri"], 30, repeats=1)[0]
    cells += [plain._make([*corrupted(name, "target", *plain[:3]), None]) for name in CORRUPTIONS]
    designs = [pss.simulate.paper_design(name, 120) for name in ("top", "mixed", "model_4")]
    # Weak spikes that are not shared, but lie at a small angle.
    designs.append(pss.simulate.Design(400, 100, 100, (5, 4.5, 4), (5, 4.5, 4), (), (), (0.4, 0.3, 0.2)))
    names = names or [name for name in vars(constants) if name.isupper() and name not in OF_SIZE]
    header = ["constant", "factor", "largest change in a loss", "in a mean p-value", "in a log Frobenius error"]
    table([*header, "shared ranks changed", "cautions changed"], rows(cells, designs, names))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])

"""Run a study, print it beside the paper's figures, and write its table and its figure."""

import codecs
import csv
import functools
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pss._saving.archive import written_whole
from pss.simulate import Design, run
from pss.studies import measures
from pss.studies.catalogue import STUDIES
from pss.studies.published import PUBLISHED
from pss.studies.study import Columns, Results, Study

# The columns of every run that a comparison with the peers reports, under the names that it prints.
_OF_PSS = {
    "rank PSS": "shared_rank",
    "indices found": "target_shared_found",
    "error PSS": "covariance_error",
    "error spiked": "spiked_error",
    "error shrunk": "shrinkage_error",
}


@dataclass(frozen=True)
class Settings:
    """The flags of `pss study`."""

    reps: int = 100
    seed: int = 0
    engine: str = "direct"
    backend: str = "numpy"
    device: str | None = None


def run_study(name: str, settings: Settings, folder: Path) -> str:
    """Write `name`.csv, a row for each replication of each case, and `name`.png. Return the report."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("pss study needs matplotlib for its figures. Install the plot extra.") from error
    study = STUDIES[name]
    folder.mkdir(parents=True, exist_ok=True)
    results = {case: _measure(study, design, settings) for case, design in study.cases.items()}

    with written_whole(folder / f"{name}.csv") as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(["case", *(column.replace(" ", "_") for column in next(iter(results.values())))])
        for case, table in results.items():
            writer.writerows([case, *row] for row in zip(*(column.tolist() for column in table.values()), strict=True))
    figure = Figure(layout="constrained")
    study.figure(figure, study, results)
    figure.suptitle(study.title)
    with written_whole(folder / f"{name}.png") as file:
        figure.savefig(file, format="png", dpi=90)
    return f"{_report(study, results, settings)}\nWrote {folder / name}.csv and .png\n"


def _measure(study: Study, design: Design, settings: Settings) -> Columns:
    settings = replace(settings, engine=study.engine or settings.engine)
    options: dict[str, Any] = {"shared_rank": 0} if study.refits else {}
    if study.known_ranks:
        options |= {"ranks": (len(design.target_spikes), len(design.background_spikes)), "noise": (1, 1)}
    rows = _rows(design, settings, study.measure, **options)
    table = {"replication": rows["replication"]}
    if study.measure is measures.peer_methods:
        table |= {name: rows[column] for name, column in _OF_PSS.items()}
    table |= {name: column for name, column in rows.items() if " " in name}  # as each of our measures' names has
    if study.with_adaptive and settings.engine == "direct":
        adaptive = _rows(design, settings, None, method="adaptive", **options)
        table |= {"rank adaptive": adaptive["shared_rank"], "error adaptive": adaptive["covariance_error"]}
    return {name: column for name, column in table.items() if name.startswith(("replication", *study.quantities))}


@functools.cache
def _rows(design: Design, settings: Settings, function: Any, **options: Any) -> Columns:
    """Several studies read the same replications, which `pss study all` then runs once."""
    measure: Any = None
    if function is not None:
        measure = functools.partial(function, design)
        measure.needs_rows = False
    return run(design, **asdict(settings), measure=measure, progress=None, **options)


def _report(study: Study, results: Results, settings: Settings) -> str:
    def cell(case: str, name: str) -> str:
        values = results[case][name].astype(float)
        error = f" ({values.std(ddof=1) / len(values) ** 0.5:.2f})" if len(values) > 1 else ""
        return f"{values.mean():.2f}{error}" + (f" [{PUBLISHED[case, name]}]" if (case, name) in PUBLISHED else "")

    names = [name for name in next(iter(results.values())) if name != "replication"]
    grid = [["", *names], *([case, *(cell(case, name) for name in names)] for case in results)]
    if len(names) > 8:
        grid = [list(row) for row in zip(*grid, strict=True)]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = ["  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip() for row in grid]
    if study.with_adaptive and settings.engine == "spectral":
        lines.append("The spectral engine draws no data, so the methods that need them are left out.")
    heading = f"{study.title}: mean (standard error) [paper], {settings.reps} replications"
    return "\n".join([heading, *lines])

"""A folder of finished chunks, from which an interrupted run goes on."""

import hashlib
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from pss._files import as_path, damaged, read_archive, write_archive
from pss._input.suspicions import warn
from pss.simulate._job import Job, Table, device_kind
from pss.simulate._losses import own_columns
from pss.simulate._measure import fingerprint

_KIND, _VERSION = "pss checkpoint", 3
_REVISIONS_OF_VERSION_1 = {"estimator": 1, "random streams": 1}


class Checkpoint:
    """`settings.npz` says what was first run here; each `chunk-*.npz` holds some rows of one design, and names its run.

    Designs that are added later must have the same other settings. They are known by their chunks alone, so that
    processes that share the folder never write one file twice.
    """

    def __init__(self, folder: Any, jobs: list[Job], new_designs: bool) -> None:
        self._folder, self._jobs = as_path(folder, "checkpoint"), jobs
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint={str(folder)!r} is a file, but a checkpoint is a folder. Name a new one.")
        self._folder.mkdir(parents=True, exist_ok=True)
        wanted = json.loads(json.dumps([job.identity() for job in jobs]))
        settings = self._folder / "settings.npz"
        if any(self._folder.glob("chunk-*.npz")) and not settings.exists():
            raise ValueError(
                f"checkpoint {self._folder} has lost its settings.npz, so it cannot be trusted. Delete it."
            )
        if not settings.exists():
            write_archive(settings, _KIND, _VERSION, {"jobs": wanted}, {}, keep_existing=True)
        header = read_archive(settings, _KIND, _VERSION)[0]  # another run may have come first
        if not isinstance(header.get("jobs"), list) or not header["jobs"]:
            raise damaged(settings, "it lists no designs")
        self._version, self._listed = header["version"], [_digest(job) for job in header["jobs"]]
        first = header["jobs"][0]
        self._settings = _digest(first | {"design": None})
        self._runs = [_digest(first | {"design": job["design"]}) for job in wanted]
        known = all(run in self._listed or any(self._folder.glob(f"chunk-{run}-*.npz")) for run in self._runs)
        self._require_same(first, wanted[0], any_design=new_designs or known)
        self._revisions = [job.revisions() for job in jobs]
        self._measure = fingerprint(jobs[0].measure)
        self._columns: list[str] | None = None  # of the measure that made the saved rows
        self._vouched = True  # that this run's measure is that one

    def finished(self, wanted: range) -> list[list[Table]]:
        """Return the saved rows of each job that may be used. Rows from two revisions are never mixed."""
        saved: dict[str, dict[str, list[Table]]] = defaultdict(lambda: defaultdict(list))
        for path in sorted(self._folder.glob("chunk-*.npz")):
            header, table = self._read(path)
            self._require_columns(own_columns(table), "among its own chunks")
            self._vouched &= self._measure is not None and header.get("measure") == self._measure
            saved[header["run"]][json.dumps(header["revisions"], sort_keys=True)].append(table)
        if self._jobs[0].measure is None and self._columns is not None:
            self._require_columns([], "in this run, which has no measure")
        pairs = zip(self._runs, self._revisions, strict=True)
        return [self._usable(dict(saved[run]), revisions, wanted) for run, revisions in pairs]

    def doubts_the_measure(self) -> bool:
        """Tell whether a saved replication must be run again, to see that the measure is still the same."""
        return self._jobs[0].measure is not None and not self._vouched

    def compare(self, saved: Table, again: Table) -> None:
        """Check the first saved row against the same replication, run again."""
        self._require_columns(own_columns(again), "in this run")
        same = {
            name: np.allclose(saved[name][0], again[name][0], rtol=1e-3, equal_nan=True) for name in own_columns(again)
        }
        if changed := [name for name, agrees in same.items() if not agrees]:
            warn(
                f"checkpoint {self._folder} holds other values in the columns {changed} than measure now gives for the "
                "same replication. The saved rows are kept. If the measure has changed, name a new folder."
            )

    def save(self, job: int, table: Table) -> None:
        """Add the rows of one chunk."""
        self._require_columns(own_columns(table), "in this run")
        run, revisions, rows = self._runs[job], self._revisions[job], table["replication"]
        tag = "" if revisions == _REVISIONS_OF_VERSION_1 else f"-r{'.'.join(map(str, revisions.values()))}"
        name = f"chunk-{self._listed.index(run) if run in self._listed else run}-{rows[0]}-{rows[-1]}{tag}.npz"
        header = {"run": run, "settings": self._settings, "revisions": revisions, "measure": self._measure}
        write_archive(self._folder / name, _KIND, _VERSION, header, table)

    def _read(self, path: Path) -> tuple[dict[str, Any], Table]:
        header, table = read_archive(path, _KIND, _VERSION)
        if header["version"] == self._version == 1 and header.get("job") in range(len(self._listed)):
            header |= {"run": self._listed[header["job"]], "revisions": _REVISIONS_OF_VERSION_1}
        if header.get("run") not in self._listed and header.get("settings") != self._settings:
            raise ValueError(f"{path} is a chunk of another run, with other settings. Remove it from the checkpoint.")
        if "replication" not in table or {column.shape for column in table.values()} != {(table["replication"].size,)}:
            raise damaged(path, "its columns differ in length")
        return header, table

    def _require_columns(self, columns: list[str], where: str) -> None:
        if self._columns is not None and columns != self._columns:
            raise ValueError(
                f"checkpoint {self._folder} was measured with the columns {self._columns}, but they are {columns} "
                f"{where}. Two sets of columns are never mixed: pass the same measure, or name a new folder."
            )
        self._columns = columns

    def _usable(self, saved: dict[str, list[Table]], revisions: dict[str, int], wanted: range) -> list[Table]:
        def complete(tables: list[Table]) -> bool:
            return len(
                {index for table in tables for index in table["replication"].tolist() if index in wanted}
            ) == len(wanted)

        current = saved.pop(json.dumps(revisions, sort_keys=True), [])
        if not saved or complete(current):
            return current
        key = next((key for key, tables in saved.items() if complete(tables)), next(iter(saved)))
        changed = " and ".join(name for name, revision in json.loads(key).items() if revisions.get(name) != revision)
        outcome = (
            "They are returned as they were saved; name a new folder for this release's results."
            if complete(saved[key])
            else "They are left as they are, and every replication is computed by this release, so that none is mixed."
        )
        warn(f"checkpoint {self._folder} holds rows from another release's {changed}. {outcome}")
        return saved[key] if complete(saved[key]) else current

    def _require_same(self, saved: dict[str, Any], wanted: dict[str, Any], any_design: bool) -> None:
        saved = saved | {"device": device_kind(saved["device"], saved["backend"])}
        for name, old in saved.items():
            if old == (new := wanted[name]) or (name == "design" and any_design):
                continue
            difference = f"{old}, not {new}"
            if isinstance(old, dict):
                difference = next(f"{key}={old[key]}, not {new[key]}" for key in old if old[key] != new[key])
            raise ValueError(
                f"checkpoint {self._folder} comes from another {name} ({difference}). Rerun with the same "
                "settings, or name a new folder."
            )


def _digest(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]

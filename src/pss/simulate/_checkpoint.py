"""A folder of finished chunks, from which an interrupted run goes on."""

import hashlib
import json
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from pss._files import as_path, damaged, read_archive, write_archive
from pss.simulate._job import Job, Table

_KIND, _VERSION = "pss checkpoint", 2
_REVISIONS_OF_VERSION_1 = {"estimator": 1, "random streams": 1}


class Checkpoint:
    """`settings.npz` says what is being run; each `chunk-*.npz` holds some rows of one design, and names its run."""

    def __init__(self, folder: Any, jobs: list[Job]) -> None:
        self._folder = as_path(folder, "checkpoint")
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
        if not isinstance(header.get("jobs"), list):
            raise damaged(settings, "it lists no designs")
        self._require_same(header["jobs"], wanted)
        self._version = header["version"]
        self._runs = [
            hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:16] for job in header["jobs"]
        ]
        self._revisions = [job.revisions() for job in jobs]

    def finished(self, reps: int) -> list[list[Table]]:
        """Return the saved rows of each job that may be used. Rows from two revisions are never mixed."""
        saved: list[dict[str, list[Table]]] = [defaultdict(list) for _ in self._runs]
        for path in sorted(self._folder.glob("chunk-*.npz")):
            job, revisions, table = self._read(path)
            saved[job][json.dumps(revisions, sort_keys=True)].append(table)
        return [self._usable(tables, wanted, reps) for tables, wanted in zip(saved, self._revisions, strict=True)]

    def save(self, job: int, table: Table) -> None:
        """Add the rows of one chunk."""
        revisions, rows = self._revisions[job], table["replication"]
        tag = "" if revisions == _REVISIONS_OF_VERSION_1 else f"-r{'.'.join(map(str, revisions.values()))}"
        header = {"job": job, "run": self._runs[job], "revisions": revisions}
        write_archive(self._folder / f"chunk-{job}-{rows[0]}-{rows[-1]}{tag}.npz", _KIND, _VERSION, header, table)

    def _read(self, path: Path) -> tuple[int, dict[str, int], Table]:
        header, table = read_archive(path, _KIND, _VERSION)
        job = header.get("job")
        if header["version"] == self._version == 1 and job in range(len(self._runs)):
            header |= {"run": self._runs[header["job"]], "revisions": _REVISIONS_OF_VERSION_1}
        if job not in range(len(self._runs)) or header.get("run") != self._runs[header["job"]]:
            raise ValueError(f"{path} is a chunk of another run, with other settings. Remove it from the checkpoint.")
        if "replication" not in table or {column.shape for column in table.values()} != {(table["replication"].size,)}:
            raise damaged(path, "its columns differ in length")
        return header["job"], header["revisions"], table

    def _usable(self, saved: dict[str, list[Table]], revisions: dict[str, int], reps: int) -> list[Table]:
        def complete(tables: list[Table]) -> bool:
            return len({index for table in tables for index in table["replication"].tolist() if index < reps}) == reps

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
        warnings.warn(
            f"checkpoint {self._folder} holds rows from another release's {changed}. {outcome}",
            UserWarning,
            stacklevel=5,
        )
        return saved[key] if complete(saved[key]) else current

    def _require_same(self, saved: list[dict[str, Any]], wanted: list[dict[str, Any]]) -> None:
        differences = [] if len(saved) == len(wanted) else [f"list of designs ({len(saved)}, not {len(wanted)})"]
        for old, new in zip(saved, wanted, strict=False):
            for name in (name for name in old if old[name] != new[name]):
                if isinstance(old[name], dict):
                    changed = [key for key in old[name] if old[name][key] != new[name][key]]
                    differences += [f"{name} ({key}={old[name][key]}, not {new[name][key]})" for key in changed]
                else:
                    differences.append(f"{name} ({old[name]}, not {new[name]})")
        if differences:
            raise ValueError(
                f"checkpoint {self._folder} comes from another {differences[0]}. Rerun with the same "
                "settings, or name a new folder."
            )

"""A folder of finished chunks, from which an interrupted run goes on."""

import json
from collections import defaultdict
from typing import Any

from pss._files import as_path, read_archive, write_archive
from pss.simulate._job import Job, Table

_KIND, _VERSION = "pss checkpoint", 1


class Checkpoint:
    """`settings.npz` says what is being run; each `chunk-*.npz` holds some rows of one design."""

    def __init__(self, folder: Any, jobs: list[Job]) -> None:
        self._folder = as_path(folder, "checkpoint")
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint={str(folder)!r} is a file, but a checkpoint is a folder. Name a new one.")
        self._folder.mkdir(parents=True, exist_ok=True)
        wanted = json.loads(json.dumps([job.identity() for job in jobs]))
        settings = self._folder / "settings.npz"
        if settings.exists():
            self._require_same(read_archive(settings, _KIND, _VERSION)[0]["jobs"], wanted)
        elif any(self._folder.glob("chunk-*.npz")):
            raise ValueError(
                f"checkpoint {self._folder} has lost its settings.npz, so it cannot be trusted. Delete it."
            )
        else:
            write_archive(settings, _KIND, _VERSION, {"jobs": wanted}, {})

    def finished(self) -> dict[int, list[Table]]:
        """Return the saved rows of each job."""
        tables = defaultdict(list)
        for path in sorted(self._folder.glob("chunk-*.npz")):
            header, table = read_archive(path, _KIND, _VERSION)
            tables[header["job"]].append(table)
        return tables

    def save(self, job: int, table: Table) -> None:
        """Add the rows of one chunk."""
        path = self._folder / f"chunk-{job}-{table['replication'][0]}-{table['replication'][-1]}.npz"
        write_archive(path, _KIND, _VERSION, {"job": job}, table)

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

"""A folder of finished chunks, from which an interrupted run goes on."""

import hashlib
import json
import re
import time
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pss._input.option_checks import short_repr
from pss._input.user_warnings import warn
from pss._saving.archive import as_path, damaged_file_error, read_archive, remove_partial_files, write_archive
from pss.simulate._job import SINCE_VERSION_5, Job, device_kind
from pss.simulate._replay import Compute, changed_columns, other_columns
from pss.simulate._table import Columns, measured_names, rows_of, stack_tables

_KIND, _VERSION = "pss checkpoint", 5
_CHUNK_NAME = re.compile(r"chunk-([0-9a-f]{16})-(\d+)-(\d+)[-.].*")  # its run, and its first and last replication
_REVISIONS_OF_VERSION_1 = {"estimator": 1, "random streams": 1}


class _Saved(NamedTuple):
    """The rows of one design that one call of `run` or `sweep` saved."""

    revisions: dict[str, int]
    table: Columns


class Checkpoint:
    """`settings.npz` says what was first run here; each `chunk-*.npz` holds some rows of one design, and names its run.

    Designs that are added later must have the same other settings. They are known by their chunks alone, so that
    processes that share the folder never write one file twice. A chunk also names the call that saved it, because
    the user's functions may have changed between any two calls.
    """

    def __init__(self, folder: Any, jobs: list[Job], replications: range, new_designs: bool) -> None:
        self._wanted = replications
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
            raise damaged_file_error(settings, "it lists no designs")
        self._version, self._listed = header["version"], [_digest(job) for job in header["jobs"]]
        first = header["jobs"][0]
        self._settings = _digest(first | {"design": None})
        self._runs = [_digest(first | {"design": job["design"]}) for job in wanted]
        # Before version 5 two populations could get one name, so the rows under such a name are recomputed and
        # compared.
        self._older_runs = [_digest(first | {"design": _as_before_version_5(job["design"])}) for job in wanted]
        is_known = all(
            any(run in self._listed or any(self._folder.glob(f"chunk-{run}-*.npz")) for run in runs)
            for runs in zip(self._runs, self._older_runs, strict=True)
        )
        self._require_same(first, wanted[0], any_design=new_designs or is_known)
        self._call = f"{time.time_ns():x}{uuid.uuid4().hex[:6]}"  # later calls sort last
        self._columns: list[str] | None = None  # of the measure that made the saved rows
        self._saved = self._read_chunks()
        remove_partial_files(self._folder)

    def finished(self, number: int, compute: Compute) -> list[Columns]:
        """Return a job's wanted rows, as far as they are saved and are still what this call would compute."""
        job, revisions = self._jobs[number], self._jobs[number].revisions()
        wanted, run, older_run = self._wanted, self._runs[number], self._older_runs[number]
        in_doubt = self._saved[older_run] if older_run != run else []
        calls = [*self._saved[run], *in_doubt]
        current, changed = [], set()
        lacking = np.array(wanted)
        for saved in calls:
            useful = np.isin(saved.table["replication"], lacking)
            if saved.revisions != revisions or not useful.any():
                continue
            table = rows_of(saved.table, useful)
            if names := changed_columns(job, table, compute, any(saved is other for other in in_doubt)):
                changed.update(names)
            else:
                current.append(table)
                lacking = np.setdiff1d(lacking, table["replication"])
        if lacking.size and changed:
            warn(
                f"checkpoint {self._folder} holds other values in the columns {sorted(changed)} of {job.name} than "
                "the measure and the estimators now give. Those rows are left as they are, and are computed again."
            )
        earlier = [saved for saved in calls if saved.revisions != revisions]
        return self._of_an_earlier_release(earlier, revisions, wanted) or current if lacking.size else current

    def save(self, number: int, table: Columns) -> None:
        """Add the rows of one chunk. Its columns are saved by position, so that they may have any name."""
        self._require_columns(measured_names(table))
        run, rows = self._runs[number], table["replication"]
        name = f"chunk-{run}-{rows.min()}-{rows.max()}-{self._call}.npz"
        header = {
            "run": run,
            "settings": self._settings,
            "revisions": self._jobs[number].revisions(),
            "call": self._call,
            "columns": list(table),
        }
        arrays = {f"column{i}": column for i, column in enumerate(table.values())}
        write_archive(self._folder / name, _KIND, _VERSION, header, arrays)

    def _read_chunks(self) -> dict[str, list[_Saved]]:
        """Return the rows of each run, by the call that saved them, latest first."""
        by_call: dict[tuple[str, str, str], list[Columns]] = defaultdict(list)
        for path in self._chunks_to_read():
            header, table = self._read(path)
            self._require_columns(measured_names(table))
            # Version 3 told its measures apart by a digest, and earlier ones not at all.
            call = header.get("call") or f"-{header.get('measure')}"
            by_call[call, header["run"], json.dumps(header["revisions"], sort_keys=True)].append(table)
        if self._jobs[0].measure is None:
            self._require_columns([])
        saved = defaultdict(list)
        for (_, run, revisions), tables in sorted(by_call.items(), reverse=True):
            saved[run].append(_Saved(json.loads(revisions), stack_tables(tables)))
        return saved

    def _chunks_to_read(self) -> list[Path]:
        """Return the chunks that may hold wanted rows, and one of each run, to show whether it belongs here."""
        paths, runs_seen, ours = [], set(), {*self._runs, *self._older_runs}
        for path in sorted(self._folder.glob("chunk-*.npz")):
            if named := _CHUNK_NAME.fullmatch(path.name):
                run, first, last = named[1], int(named[2]), int(named[3])
                if run in runs_seen and not (run in ours and first < self._wanted.stop and last >= self._wanted.start):
                    continue
                runs_seen.add(run)
            paths.append(path)
        return paths

    def _read(self, path: Path) -> tuple[dict[str, Any], Columns]:
        header, table = read_archive(path, _KIND, _VERSION)
        if header["version"] == self._version == 1 and header.get("job") in range(len(self._listed)):
            header |= {"run": self._listed[header["job"]], "revisions": _REVISIONS_OF_VERSION_1}
        if header.get("run") not in self._listed and header.get("settings") != self._settings:
            raise ValueError(f"{path} is a chunk of another run, with other settings. Remove it from the checkpoint.")
        if "columns" in header:
            table = {name: table[f"column{i}"] for i, name in enumerate(header["columns"])}
        if "replication" not in table or {column.shape for column in table.values()} != {(table["replication"].size,)}:
            raise damaged_file_error(path, "its columns differ in length")
        if header["version"] < 5:  # the cautions of its fits were not kept
            table.setdefault("cautions", np.full(table["replication"].size, np.nan))
        return header, table

    def _require_columns(self, columns: list[str]) -> None:
        if self._columns is not None and columns != self._columns:
            raise other_columns(self._columns, columns)
        self._columns = columns

    def _of_an_earlier_release(self, earlier: list[_Saved], revisions: dict[str, int], wanted: range) -> list[Columns]:
        """Return the rows of other revisions only if those of one are complete, so that none is mixed."""
        if not earlier:
            return []
        candidates = [[other.table for other in earlier if other.revisions == one.revisions] for one in earlier]
        complete = [np.isin(wanted, stack_tables(tables)["replication"]).all() for tables in candidates]
        chosen = int(np.argmax(complete))
        changed = " and ".join(name for name, old in earlier[chosen].revisions.items() if revisions.get(name) != old)
        outcome = (
            "They are returned as they were saved; name a new folder for this release's results."
            if complete[chosen]
            else "They are left as they are, and every replication is computed by this release, so that none is mixed."
        )
        warn(f"checkpoint {self._folder} holds rows from another release's {changed}. {outcome}")
        return candidates[chosen] if complete[chosen] else []

    def _require_same(self, saved: dict[str, Any], wanted: dict[str, Any], any_design: bool) -> None:
        saved = saved | {"device": device_kind(saved["device"], saved["backend"])}
        for name in sorted(saved | wanted, key=lambda name: name != "set of estimators"):
            if saved.get(name) != wanted.get(name) and not (name == "design" and any_design):
                raise ValueError(
                    f"checkpoint {self._folder} comes from another {name} "
                    f"({_difference(saved.get(name), wanted.get(name))}). Rerun with the same settings, or name a new "
                    "folder."
                )


def _difference(old: Any, new: Any) -> str:
    if not isinstance(old, dict) or not isinstance(new, dict):
        return ", not ".join(short_repr(list(x)) if isinstance(x, dict) else str(x) for x in (old, new))
    if old.keys() != new.keys() and all(
        isinstance(x, dict) or x == "a function" for x in (*old.values(), *new.values())
    ):
        return f"{short_repr(list(old))}, not {short_repr(list(new))}"
    key = next(key for key in old | new if old.get(key) != new.get(key))
    if key in ("target", "background") and isinstance(old.get(key), list):
        return f"the {key}'s covariance differs"
    if key == SINCE_VERSION_5:
        return "a covariance differs"
    return f"{key}={_difference(old.get(key, 'its default'), new.get(key, 'its default'))}"


def _as_before_version_5(design: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in design.items() if name != SINCE_VERSION_5}


def _digest(settings: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]

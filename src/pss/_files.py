"""One `.npz` with a versioned header and no pickle, written atomically: the container of every saved thing."""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

_HEADER = "header"


def as_path(path: Any, name: str = "path") -> Path:
    """Refuse anything that does not name a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name or a Path; got a {type(path).__name__}.")
    return Path(path)


def write_archive(path: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write beside `path` and rename, so that a reader sees the old file or the whole new one."""
    text = json.dumps({"format": kind, "version": version} | header)
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8)} | arrays
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: the folder {path.parent} does not exist. Create it.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, refusing a damaged, foreign or newer file."""
    foreign = ValueError(f"{path} is not a {kind} file. Pass a file that pss wrote.")
    with path.open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _header_of(archive)
                ours = header.get("format") == kind and isinstance(header.get("version"), int)
                arrays = {name: archive[name] for name in archive.files if ours and name != _HEADER}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Restore it, or write it again.") from None
    if not ours:
        raise foreign
    if header["version"] > newest:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {newest} that this release of pss "
            "reads. Upgrade pss."
        )
    return header, arrays


def _header_of(archive: Any) -> dict[str, Any]:
    try:
        header = json.loads(archive[_HEADER].tobytes())
    except (KeyError, ValueError, AttributeError):
        return {}
    return header if isinstance(header, dict) else {}

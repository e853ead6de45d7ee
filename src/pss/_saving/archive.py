"""One `.npz` with a versioned header and no pickle, written atomically: the container of every saved thing."""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from pss._backend.memory import host_capacity

_HEADER = "header"
_FIRST_WITH_CHECKSUMS = 2
_TRIES = 10


def as_path(path: Any, name: str = "path") -> Path:
    """Refuse anything that does not name a file."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a file name or a Path; got a {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def written_whole(path: Path, keep_existing: bool = False) -> Iterator[IO[bytes]]:
    """Write beside `path` and rename, so that a reader sees the old file or the whole new one."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: the folder {path.parent} does not exist. Create it.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if keep_existing:
            try:
                os.link(partial, path)  # fails if another process came first
            except OSError:
                keep_existing = path.exists()  # some file systems have no links
        if not keep_existing:
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any], keep_existing: bool = False
) -> None:
    """Write the arrays, under a header that records the shape, type and checksum of each."""
    parts = {name: _description(array) for name, array in arrays.items()}
    header = {"format": kind, "version": version, "parts": parts} | header
    text = json.dumps(header | {"checksum": _checksum(header)})
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8)} | arrays
    for tries_left in reversed(range(_TRIES)):
        try:
            with written_whole(path, keep_existing) as file:
                np.savez(file, **members)
            return
        except FileNotFoundError:  # another process may have cleared the folder of partial files just then
            if not tries_left:
                raise


def remove_partial_files(folder: Path) -> None:
    """Remove what killed processes left half written. One that is still at work writes its archive again."""
    for partial in folder.glob(".*.partial"):
        with suppress(OSError):
            partial.unlink()


def damaged_file_error(path: Path, cause: object) -> ValueError:
    """Return the error for a file that cannot be trusted."""
    return ValueError(f"{path} is truncated or damaged ({cause}). Restore it, or write it again.")


def read_archive(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, refusing a damaged, foreign or newer file."""
    return read_any_archive(path, {kind: newest})


def read_any_archive(path: Path, newest: dict[str, int]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Do the same for a file in any of several formats, given the newest version of each."""
    foreign = ValueError(f"{path} is not a {' file, or a '.join(newest)} file. Pass a file that pss wrote.")
    with path.open("rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
                if any(member.comment for member in members.values()):  # we write none
                    raise ValueError("a part of its directory has been read as a comment")
                if (size := sum(member.file_size for member in members.values())) > host_capacity():
                    raise ValueError(f"it claims to hold {size:,} bytes, more than this machine's memory")
                header = _header_of(_array(archive, members.pop(_HEADER))) if _HEADER in members else {}
                ours = header.get("format") in list(newest) and isinstance(header.get("version"), int)
                readable = ours and header["version"] <= newest[header["format"]]
                arrays = {name: _array(archive, member) for name, member in members.items() if readable}
        except Exception as error:  # the parsers of zip and of npy raise a dozen kinds for bytes that have changed
            raise damaged_file_error(path, error) from None
    if not ours:
        raise foreign
    if not readable:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {newest[header['format']]} that this "
            "release of pss reads. Upgrade pss."
        )
    if header["version"] >= _FIRST_WITH_CHECKSUMS:
        if header.pop("checksum", None) != _checksum(header):
            raise damaged_file_error(path, "its header has changed")
        for name in sorted({*arrays, *header["parts"]}):
            if name not in arrays or _description(arrays[name]) != header["parts"].get(name):
                raise damaged_file_error(
                    path, f"the part {name} is missing, or has not the shape, type and checksum on record"
                )
    return header, arrays


def _description(array: np.ndarray) -> list[Any]:
    return [list(array.shape), array.dtype.str, zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)]


def _checksum(header: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(header, sort_keys=True).encode())


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    """Read one part, but set no memory aside for a shape that its bytes cannot fill."""
    with io.BytesIO(archive.read(member)) as file:  # read whole, so that zip's checksum is tested before any parsing
        short = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0)(file)
        if dtype.hasobject and member.filename == f"{_HEADER}.npy":
            return np.empty(0)  # someone else's file
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError(f"{member.filename} claims the shape {shape}, but holds {member.file_size:,} bytes")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _header_of(text: np.ndarray) -> dict[str, Any]:
    try:
        header = json.loads(text.tobytes())
    except ValueError:
        return {}
    return header if isinstance(header, dict) else {}

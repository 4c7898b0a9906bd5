"""How evshare stores things: atomic writes, and archives of plain arrays with a format number."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from evshare.errors import EvshareError


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A scratch path that replaces `path` once it is whole, so that an interruption leaves no half file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        yield scratch
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def check_folder(path: Path) -> None:
    """Fail before the work, not after it, if `path` cannot be an output folder."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        probe = path / f".{uuid.uuid4().hex[:12]}.part"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise EvshareError(f"Cannot write to the folder {path}: {error.strerror}. Choose another.") from None


def claim_folder(folder: Path, names: Sequence[str], kind: str, newest: int) -> dict[str, Any] | None:
    """Refuse a folder in which writing `names` would overwrite somebody else's files.

    The first name is a JSON record of this `kind`, which marks the others as ours. Returns it, if it is there.
    """
    check_folder(folder)
    if (folder / names[0]).exists():
        return read_json(folder / names[0], kind, newest)
    for path in filter(Path.exists, (folder / name for name in names)):
        raise EvshareError(f"{path} is in the way of the {kind}. Move it, or choose another folder.")
    return None


def set_aside(folder: Path, names: Sequence[str]) -> Path:
    """Move the files of `claim_folder` to a new folder earlier/N, and return that."""
    place = next(path for n in count(1) if not (path := folder / "earlier" / str(n)).exists())
    place.mkdir(parents=True)
    for name in reversed(names):
        if (folder / name).exists():
            os.replace(folder / name, place / name)
    return place


def check_format(path: Path, header: object, kind: str, newest: int) -> dict[str, Any]:
    if not isinstance(header, dict) or header.get("kind") != kind:
        raise EvshareError(f"{path} is not an evshare {kind} file. Check the path.")
    if header.get("format") not in range(1, newest + 1):
        raise EvshareError(
            f"{path} has format {header.get('format')!r}, and this evshare reads up to {newest}. Upgrade evshare."
        )
    return header


def read_json(path: Path, kind: str, newest: int) -> dict[str, Any]:
    try:
        return check_format(path, json.loads(path.read_text(encoding="utf-8")), kind, newest)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise EvshareError(f"{path} is damaged, or not an evshare {kind} file: {error}.") from None


def write_archive(
    path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any], compress: bool = True
) -> None:
    """An .npz file whose entry `header` is JSON. It loads without pickle."""
    save = np.savez_compressed if compress else np.savez
    with atomic(path) as scratch, scratch.open("wb") as file:
        save(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@contextmanager
def open_archive(path: Path, kind: str, newest: int) -> Iterator[tuple[dict[str, Any], Mapping[str, Any]]]:
    """The header and the arrays, which are read when they are asked for."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            yield check_format(path, json.loads(archive["header"].tobytes()), kind, newest), archive
    except EvshareError:
        raise
    except OSError as error:
        raise EvshareError(f"Cannot read the {kind} file {path}: {error.strerror or error}.") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise EvshareError(f"{path} is damaged, or not an evshare {kind} file: {error}.") from None

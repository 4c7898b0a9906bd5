"""How evshare stores things: atomic writes, locks, and archives of plain arrays with a format number."""

import json
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from evshare.errors import EvshareError, note

# What numpy and zipfile raise, depending on which byte of an archive is wrong.
DAMAGE = (
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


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


@contextmanager
def locked(folder: Path, kind: str, *, wait: bool = True, reading: bool = False) -> Iterator[None]:
    """Keep other processes and threads from the folder's files of this `kind`. It can be nested.

    The system frees the lock of a process that dies. A reader leaves no lock file, and needs no right to write.
    """
    from filelock import FileLock, Timeout  # slow to load

    file = folder.resolve() / f".{kind}.lock"
    if not reading:
        check_folder(folder)
    with ExitStack() as held:
        if not reading or os.access(file, os.W_OK):
            lock = FileLock(file, is_singleton=True)
            try:
                held.enter_context(lock.acquire(timeout=0))
            except Timeout:
                busy = f"Another evshare process is writing its {kind} to {folder}."
                if not wait:
                    raise EvshareError(f"{busy} Let it end, or choose another folder.") from None
                note(f"{busy} Waiting for it.")
                held.enter_context(lock.acquire())
            except (NotImplementedError, OSError) as error:
                note(f"{folder} cannot be locked ({error}). Let only one command write to it at a time.")
        yield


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
    for number in count(1):
        with suppress(FileExistsError):  # results and studies have a lock each, and share these numbers
            (place := folder / "earlier" / str(number)).mkdir(parents=True)
            break
    for name in reversed(names):
        if (folder / name).exists():
            os.replace(folder / name, place / name)
    return place


def check_format(path: Path, header: object, kind: str, newest: int) -> dict[str, Any]:
    if not isinstance(header, dict) or header.get("kind") != kind:
        raise EvshareError(f"{path} is not an evshare {kind} file. Check the path.")
    if type(header.get("format")) is not int:
        raise EvshareError(
            f"{path} is damaged: its format is {header.get('format')!r:.40}. Restore it from a copy."
        )
    if header.get("format") not in range(1, newest + 1):
        raise EvshareError(
            f"{path} has format {header.get('format')!r}, and this evshare reads up to {newest}. Upgrade evshare."
        )
    return header


def read_json(path: Path, kind: str, newest: int) -> dict[str, Any]:
    try:
        document = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise EvshareError(f"Cannot read the {kind} file {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise EvshareError(
            f"{path} is damaged, or not an evshare {kind} file: {error}. Restore it, or use another folder."
        ) from None
    return check_format(path, document, kind, newest)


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
    except DAMAGE as error:
        raise EvshareError(f"{path} is damaged, or not an evshare {kind} file: {error}.") from None

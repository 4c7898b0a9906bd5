"""The only code that uses the network."""

import logging
import shutil
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pooch
import requests
from tqdm import tqdm

from evshare.data.acn.pinned_files import HOST, SOURCES, STATEMENTS
from evshare.data.acn.store import build_and_cache, data_folder
from evshare.errors import EvshareError, note

TIMEOUT_S = 30


class _MissingError(EvshareError):
    """The origin has no such file."""


def download(origin: str | None = None) -> Path:
    """Get the files that are missing or wrong, and build the scenarios. `origin` is a folder or a base URL."""
    is_folder = origin is not None and not origin.startswith(("http://", "https://"))
    if is_folder and not Path(str(origin)).is_dir():
        raise EvshareError(f"{origin} is neither a folder nor an http(s) address. Correct --from.")
    pooch.get_logger().setLevel(logging.WARNING)
    folder = data_folder()
    try:
        for name, source in tqdm(SOURCES.items(), "Downloading", unit="file", disable=None, leave=False):
            published = f"{HOST}/{quote(source.folder)}/{quote(source.name or name)}"
            try:
                _fetch(
                    f"{origin.rstrip('/')}/{name}" if origin else published,
                    folder / name,
                    source.sha256,
                    is_folder,
                )
            except _MissingError:
                if not origin or name not in STATEMENTS:
                    raise
                if not (folder / name).exists():
                    note(f"{origin} lacks what the drivers stated, so there is no acn-drivers.")
        build_and_cache()
    except OSError as error:
        raise EvshareError(
            f"{folder} cannot be written: {error.strerror or error}. Make room, or set EVSHARE_DATA to another "
            "folder, and run the command again."
        ) from None
    return folder


def _copy(origin: str, target: str, _: Any) -> None:
    shutil.copyfile(origin, target)


def _fetch(address: str, target: Path, sha256: str, is_folder: bool) -> None:
    """pooch writes to a temporary file, and gives it its name only once the checksum is right."""
    if is_folder and not Path(address).is_file():
        raise _MissingError(f"There is no file {address}. The folder needs all of: {', '.join(SOURCES)}.")
    downloader = _copy if is_folder else pooch.HTTPDownloader(timeout=TIMEOUT_S, chunk_size=1 << 16)
    fix = "Try again, or give --from a folder or another address."
    try:
        pooch.retrieve(address, f"sha256:{sha256}", target.name, target.parent, downloader=downloader)
    except requests.HTTPError as error:
        status = getattr(error.response, "status_code", "an error")
        raise (_MissingError if status == 404 else EvshareError)(
            f"{address}: the server answered {status}. {fix}"
        ) from None
    except requests.RequestException:
        raise EvshareError(f"{address}: the connection failed or was cut. {fix}") from None
    except ValueError:
        raise EvshareError(f"{address}: its checksum is wrong, so it was not kept. {fix}") from None

"""A document of JSON values and arrays as one zip file, and how to replace a file safely."""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mgarchjax.errors import InputError, StorageError
from mgarchjax.version import __version__

FORMAT_VERSION = 1
ZIP_SIGNATURE = b"PK\x03\x04"
CHECKPOINT_SIGNATURE = b"mgarchjax checkpoint\n"
_MANIFEST = "manifest.json"
_ARRAY = "$array"

Document = dict[str, Any]


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"Give the path of a file, not {path!r}.")
    return Path(os.path.expanduser(path))


def write_document(file: IO[bytes], kind: str, document: Document) -> None:
    arrays: dict[str, np.ndarray] = {}

    def set_aside(array: object) -> dict[str, str]:
        if not isinstance(array, np.ndarray) or array.dtype.hasobject:
            raise StorageError(f"Only numbers and text can be saved, not {array!r}.")
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = array
        return {_ARRAY: name}

    heading = {"format": "mgarchjax", "version": FORMAT_VERSION, "release": __version__}
    manifest = json.dumps(heading | {"kind": kind} | document, default=set_aside, allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal results make equal files.
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            large = array.nbytes > 2**30
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=large) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_document(file: IO[bytes]) -> Document:
    """Every member is checked against its CRC before it is parsed. Call this within `reading`."""
    with zipfile.ZipFile(file) as archive:
        if _MANIFEST not in archive.namelist():
            raise StorageError("it is damaged, or a zip file that mgarchjax did not write.")
        manifest = archive.read(_MANIFEST)
        _check_heading(json.loads(manifest))

        def with_arrays(entry: dict[str, Any]) -> Any:
            if not isinstance(entry.get(_ARRAY), str):
                return entry
            stored = io.BytesIO(archive.read(entry[_ARRAY]))
            return np.lib.format.read_array(stored, allow_pickle=False)

        return json.loads(manifest, object_hook=with_arrays)


def _check_heading(manifest: object) -> None:
    if not isinstance(manifest, dict) or manifest.get("format") != "mgarchjax":
        raise StorageError("it is a zip file that mgarchjax did not write.")
    if manifest["version"] > FORMAT_VERSION:
        raise StorageError(
            f"it has format version {manifest['version']}, from mgarchjax "
            f"{manifest.get('release')}, and this release ({__version__}) reads up to version "
            f"{FORMAT_VERSION}. Upgrade mgarchjax."
        )


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file's contents into one error that names the file."""
    try:
        yield
    except InputError as error:
        raise StorageError(f"Cannot read {path}: {error}") from error.__cause__
    except MemoryError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:  # zipfile, zlib, json and NumPy have a dozen ways to object.
        raise StorageError(
            f"Cannot read {path}: it is truncated or damaged ({type(error).__name__}: {error}). "
            "Restore it from a copy, or compute it again."
        ) from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a new file, which takes the place of `path` only once all of it is on the disk."""
    with writing(path):
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise StorageError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        if not target.parent.is_dir():
            raise StorageError(f"Cannot write {path}: there is no folder {target.parent}.")
        partial = target.with_name(f".{target.name[:32]}.{secrets.token_hex(6)}.partial")
        try:
            with open(partial, "xb") as file:
                with contextlib.suppress(OSError):
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def save_document(path: object, kind: str, document: Document) -> None:
    with replacing(as_path(path)) as file:
        write_document(file, kind, document)

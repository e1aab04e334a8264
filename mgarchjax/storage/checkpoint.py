"""A file that a rolling run only appends to, so that a killed run can resume.

After a signature come records, each its length, its CRC-32 and a document. The first says what
run this is. Each other holds the results of some consecutive windows.
"""

import contextlib
import io
import os
import struct
import sys
import time
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mgarchjax.data.panel import Panel
from mgarchjax.errors import MGARCHWarning, StorageError
from mgarchjax.estimation.estimates import Arrays
from mgarchjax.estimation.plan import Plan
from mgarchjax.estimation.schedule import Schedule
from mgarchjax.storage import archive
from mgarchjax.storage.archive import CHECKPOINT_SIGNATURE, Document
from mgarchjax.storage.identity import differences, identity_of
from mgarchjax.storage.sections import decode_results, encode_results, labels_of

_FRAME = struct.Struct("<QI")
# A killed process loses nothing that it has written. Syncing only guards against a power cut.
_SECONDS_BETWEEN_SYNCS = 5.0


class Checkpoint:
    """An open checkpoint. Read all of `finished` before the first `add`."""

    def __init__(self, path: Path, file: IO[bytes], labels: list[str]) -> None:
        self._path, self._file, self._labels = path, file, labels
        self._synced = time.monotonic()

    def finished(self) -> Iterator[tuple[slice, Arrays]]:
        """The windows of earlier runs. A record that was cut short is dropped, to be done again."""
        while True:
            start = self._file.tell()
            with archive.reading(self._path):
                try:
                    record = _read_record(self._file)
                except EOFError:
                    break
                if record is not None:
                    results = decode_results(record["results"], self._labels)
                    windows = slice(record["first"], record["first"] + len(results["theta"]))
            if record is None:
                warnings.warn(
                    f"The checkpoint {self._path} is damaged after byte {start:,}. The refits "
                    "that it held from there on are done again.",
                    MGARCHWarning,
                    stacklevel=3,
                )
                break
            yield windows, results
        with archive.writing(self._path):
            self._file.seek(start)
            self._file.truncate()

    def add(self, windows: slice, results: Arrays) -> None:
        document = {"first": int(windows.start), "results": encode_results(results, self._labels)}
        with archive.writing(self._path):
            self._file.write(_record("refits", document))
            self._file.flush()
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()


@contextlib.contextmanager
def open_checkpoint(
    location: object, plan: Plan, schedule: Schedule, stderr: bool, panel: Panel, exog: Panel
) -> Iterator[Checkpoint]:
    """Start a checkpoint, or go on with one of the same run. Any other file is left untouched."""
    path = archive.as_path(location)
    identity = identity_of(plan, schedule, stderr, panel, exog)
    with archive.writing(path):
        if not path.is_file() or not path.stat().st_size:
            with archive.replacing(path) as new:
                new.write(CHECKPOINT_SIGNATURE + _record("checkpoint", identity))
        file = open(path, "r+b")  # noqa: SIM115
    try:
        _lock(file, path)
        with archive.reading(path):
            changed = differences(_read_identity(file), identity, plan)
        if changed:
            raise StorageError(
                f"The checkpoint {path} belongs to another run: {'; '.join(changed)}. Run with "
                "the same data and settings, or give another path, or delete the file."
            )
        yield Checkpoint(path, file, labels_of(plan, panel, exog))
    finally:
        # Every record was flushed, so closing can only repeat an error that `add` has raised.
        with contextlib.suppress(OSError):
            file.close()


def _lock(file: IO[bytes], path: Path) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StorageError(
            f"Another run is using the checkpoint {path}. Wait for it, or give another path."
        ) from None
    except OSError:
        pass  # Some network file systems have no locks.


def _read_identity(file: IO[bytes]) -> Document:
    if not CHECKPOINT_SIGNATURE.startswith(file.read(len(CHECKPOINT_SIGNATURE))):
        raise StorageError("it is not a checkpoint, and has been left as it is. Give another path.")
    with contextlib.suppress(EOFError):
        if identity := _read_record(file):
            return identity
    raise StorageError("the checkpoint is truncated or damaged at its start. Delete it.")


def _record(kind: str, document: Document) -> bytes:
    buffer = io.BytesIO()
    archive.write_document(buffer, kind, document)
    content = buffer.getvalue()
    return _FRAME.pack(len(content), zlib.crc32(content)) + content


def _read_record(file: IO[bytes]) -> Document | None:
    """The next record; `None` if it is damaged, and `EOFError` if the file ends first."""
    frame = file.read(_FRAME.size)
    if len(frame) < _FRAME.size:
        raise EOFError
    length, checksum = _FRAME.unpack(frame)
    if length > os.fstat(file.fileno()).st_size - file.tell():
        raise EOFError
    content = file.read(length)
    if not content or zlib.crc32(content) != checksum:
        return None
    return archive.read_document(io.BytesIO(content))

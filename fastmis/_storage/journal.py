"""A checkpoint: a signature, a frame of settings, then one frame per finished piece of work."""

import contextlib
import errno
import hashlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .._base.checks import as_path
from .._base.types import FilePath, Plain
from .codec import Extension
from .frames import from_payload, read_payload, to_frame

SIGNATURE = b"fastmis checkpoint\n"
VERSION = 1
_SYNC_SECONDS = 1.0  # a killed process loses nothing; a power cut, about this much

_in_use: dict[tuple[int, Path], int] = {}


def digest(value: Any) -> str:
    """A short stand-in, among the settings, for a large value."""
    return "digest " + hashlib.sha256(to_frame(value)).hexdigest()[:16]


class Journal:
    """``records`` is the work already done; `append` adds to the file."""

    def __init__(
        self, file: BinaryIO, name: str, settings: Plain, start: object, extension: Extension | None
    ) -> None:
        """``start`` is kept with new ``settings``, and replaced by the stored one on resuming."""
        self._file, self._name, self._synced = file, name, time.monotonic()
        self.records: list[Any] = []
        self.start: Any = start
        self._extension, self.holds_work = extension, False
        if not os.fstat(file.fileno()).st_size:
            opening = to_frame({"settings": settings, "start": start})
            file.write(SIGNATURE + VERSION.to_bytes(4, "little") + opening)
            file.flush()
            return
        self.holds_work = True
        self._check_version()
        with self._reading():
            payload = read_payload(file)
            if payload is None:
                raise ValueError("its settings are cut short")
            header = from_payload(payload)
            stored, self.start = dict(header["settings"]), header["start"]
        self._compare(stored, settings)
        with self._reading():
            end = file.tell()
            while (payload := read_payload(file)) is not None:
                self.records.append(from_payload(payload, extension))
                end = file.tell()
        if end < os.fstat(file.fileno()).st_size:
            file.truncate(end)
        file.seek(end)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise ValueError(f"{self._name} is truncated or damaged: {error}") from error

    def _check_version(self) -> None:
        opening = self._file.read(len(SIGNATURE) + 4)
        if not SIGNATURE.startswith(opening[: len(SIGNATURE)]):
            raise ValueError(f"{self._name} is not a fastmis checkpoint; give another path")
        if (version := int.from_bytes(opening[len(SIGNATURE) :], "little")) > VERSION:
            raise ValueError(
                f"{self._name} has format version {version}, newer than this fastmis reads "
                f"({VERSION}): upgrade fastmis"
            )

    def _compare(self, stored: Plain, settings: Plain) -> None:
        """A setting that is absent counts as None, so later releases can add optional ones."""
        differences = [
            f"{key} is {stored.get(key)!r} there and {settings.get(key)!r} here"
            for key in {"call": None, **stored, **settings}
            if stored.get(key) != settings.get(key)
        ]
        if differences:
            shown = differences[:1] if stored.get("call") != settings["call"] else differences
            raise ValueError(
                f"{self._name} comes from a different call: {'; '.join(shown)}. Repeat that "
                "call, or give another path"
            )

    def append(self, record: Any) -> None:
        self._file.write(to_frame(record, self._extension))
        self._file.flush()
        self.holds_work = True
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


def _lock(file: BinaryIO, busy: Exception) -> None:
    """A POSIX lock dies with its process, and forked workers do not inherit it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some cluster file systems have no locks at all
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise busy from None


@contextlib.contextmanager
def open_journal(
    checkpoint: FilePath, settings: Plain, start: object = None, extension: Extension | None = None
) -> Iterator[Journal]:
    """Resume or begin a checkpoint. One that was begun and got no work is removed again."""
    path = as_path(checkpoint, "checkpoint").resolve()
    name, key = f"checkpoint {str(path)!r}", (os.getpid(), path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{name} must be a regular file, not a directory or a device")
    busy = RuntimeError(f"{name} is in use by another call; give each its own path")
    if key in _in_use or _in_use.setdefault(key, threading.get_ident()) != threading.get_ident():
        raise busy
    journal = None
    try:
        with open(
            os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b"
        ) as file:
            _lock(file, busy)
            journal = Journal(file, name, settings, start, extension)
            try:
                yield journal
            finally:
                os.fsync(file.fileno())
    finally:
        if journal is not None and not journal.holds_work:
            path.unlink(missing_ok=True)
        del _in_use[key]

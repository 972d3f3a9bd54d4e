"""Opening a file that only one call at a time may write.

The lock belongs to the open file and not to the process, so it holds while the same process reads
or copies the file. A forked child lets go of it, so it dies with the process that took it.
"""

import contextlib
import errno
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_in_use: dict[Path, object] = {}  # for systems and file systems that have no locks
_descriptors: set[int] = set()


def _let_go_in_child() -> None:
    for descriptor in _descriptors:
        nothing = os.open(os.devnull, os.O_RDONLY)
        os.dup2(nothing, descriptor, inheritable=False)
        os.close(nothing)
    _descriptors.clear()
    _in_use.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go_in_child)


def _set_lock(file: BinaryIO, held: bool) -> bool:
    """False if another has the lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            if hasattr(fcntl, "F_OFD_SETLK"):  # Linux: these also respect lockf's
                kind = fcntl.F_WRLCK if held else fcntl.F_UNLCK
                fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("h62x", kind))  # the whole file
            else:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)
        except OSError as error:  # some cluster file systems have no locks at all
            return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True


@contextlib.contextmanager
def locked(path: Path, name: str) -> Iterator[BinaryIO]:
    """The file, made if need be, to read and write. ``name`` is what an error calls it."""
    busy = RuntimeError(f"{name} is in use by another call; give each its own path")
    if _in_use.setdefault(path, busy) is not busy:
        raise busy
    with contextlib.ExitStack() as stack:
        stack.callback(_in_use.pop, path, None)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        file = stack.enter_context(open(descriptor, "r+b"))
        _descriptors.add(descriptor)
        stack.callback(_descriptors.discard, descriptor)
        if not _set_lock(file, True):
            raise busy
        stack.callback(_set_lock, file, False)  # a child forked by C code shares it still
        yield file

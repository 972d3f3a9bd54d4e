"""Compiled kernels on disk, safe for many processes at once.

Numba's own cache numbers a function's files in an index that it rewrites with no lock, so two
cold processes can give one number to two signatures. Here a file is named after everything that
its code depends on, and is written whole or not at all, so no index is needed.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import numba
from numba.core import caching, serialize


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _sources(entry)


@functools.cache
def _tag() -> bytes:
    """Digest of what Numba's key misses: helpers in other files, even zipped, and settings."""
    settings = numba.__version__, numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr(settings).encode())
    for source in _sources(resources.files("fastmis._kernels")):
        digest.update(source)
    return digest.digest()


class _Files:
    """Takes the place of Numba's index. A key is a signature, a processor and the bytecode."""

    def __init__(self, folder: str, stem: str) -> None:
        self._folder, self._stem = Path(folder), stem

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(_tag() + repr(key).encode()).hexdigest()[:24]
        return self._folder / f"{self._stem}.{digest}.nbc"

    def load(self, key: object) -> object:
        try:
            return pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: object, compiled: object) -> None:
        path = self._path(key)
        temporary = path.with_suffix(f".{secrets.token_hex(6)}.tmp")
        try:
            temporary.write_bytes(serialize.dumps(compiled))
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)

    def flush(self) -> None:
        """There is no index to empty."""


class KernelCache(caching.FunctionCache):
    """Raises RuntimeError or OSError if there is no directory that it could write to."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self._cache_path, self._impl.filename_base)
        _tag()  # of the sources as imported, whatever becomes of them later

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next process a compilation
            super().save_overload(signature, compiled)

"""One value as a self-checking run of bytes, for a file that is only ever appended to.

A frame is: the payload's length (8 bytes), its CRC-32 (4), the CRC-32 of those twelve bytes (4),
and the payload, which is a line of JSON followed by the bytes of its arrays. Integers are
little-endian.
"""

import json
import math
import os
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from .codec import ARRAY_KINDS, Arrays, Extension, decode, encode

_HEAD = struct.Struct("<QI")
_HEAD_SIZE = _HEAD.size + 4


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def to_frame(value: object, extension: Extension | None = None) -> bytes:
    arrays: Arrays = {}
    tree = encode(value, arrays, extension)
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    line = json.dumps([tree, layout], separators=(",", ":")).encode()
    payload = b"".join([line, b"\n", *(array.tobytes() for array in arrays.values())])
    head = _HEAD.pack(len(payload), zlib.crc32(payload))
    return b"".join([head, _checksum(head), payload])


def from_payload(payload: bytes, extension: Extension | None = None) -> Any:
    offset = payload.index(b"\n") + 1
    tree, layout = json.loads(payload[:offset])
    arrays = {}
    for name, code, shape in layout:
        dtype = np.dtype(code)
        if dtype.kind not in ARRAY_KINDS:
            raise ValueError(f"an array of dtype {dtype}")
        arrays[name] = np.frombuffer(payload, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return decode(tree, arrays, extension)


def read_payload(file: BinaryIO) -> bytes | None:
    """The next payload; None at the end, or at a last frame whose writing was cut short."""
    start, head = file.tell(), file.read(_HEAD_SIZE)
    if len(head) < _HEAD_SIZE:
        return None
    if _checksum(head[: _HEAD.size]) == head[_HEAD.size :]:
        length, checksum = _HEAD.unpack_from(head)
        if length > os.fstat(file.fileno()).st_size - file.tell():
            return None
        payload = file.read(length)
        if zlib.crc32(payload) == checksum:
            return payload
    if file.read().strip(b"\0"):  # a power cut can leave zeros, but nothing else, behind it
        raise ValueError(f"the record at byte {start} fails its checksum")
    return None

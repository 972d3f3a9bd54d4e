"""Values as a JSON tree plus named arrays, and back, with every bit and type kept."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._base.types import Plain

Arrays = dict[str, NDArray[Any]]
Tree = Plain | str | int | None

STORABLE = "numbers, strings, None, arrays, results, and plain tuples, lists and dicts of them"
ARRAY_KINDS = "biufcSUmM"
_SEQUENCES = {"tuple": tuple, "list": list}

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Extension(Generic[T]):
    """A class of a higher layer, stored under ``tag`` as plain data."""

    tag: str
    kind: type[T]
    to_plain: Callable[[T], Plain]
    from_plain: Callable[[Plain], T]


def encode(value: Any, arrays: Arrays, extension: Extension | None, name: object = "") -> Tree:
    """The tree for ``value``. Its arrays go into ``arrays``, under their dict keys if possible."""
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return {"float": value.hex()}
    if kind is complex:
        return {"complex": [value.real.hex(), value.imag.hex()]}
    if kind in (tuple, list):
        return {kind.__name__: [encode(item, arrays, extension) for item in value]}
    if kind is dict:
        return {
            "dict": [
                [encode(k, arrays, extension), encode(v, arrays, extension, k)]
                for k, v in value.items()
            ]
        }
    if extension and kind is extension.kind:
        return {extension.tag: encode(extension.to_plain(value), arrays, extension)}
    if kind is np.ndarray or isinstance(value, np.generic):
        if value.dtype.kind not in ARRAY_KINDS:
            raise TypeError(f"an array of dtype {value.dtype} cannot be stored")
        if type(name) is not str or not name.isidentifier() or name in arrays:
            name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {"array" if kind is np.ndarray else "scalar": name}
    raise TypeError(f"a value of type {kind.__name__} cannot be stored")


def decode(tree: Tree, arrays: Arrays, extension: Extension | None) -> Any:
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    if tag == "float":
        return float.fromhex(content)
    if tag == "complex":
        return complex(*map(float.fromhex, content))
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](decode(item, arrays, extension) for item in content)
    if tag == "dict":
        return {
            decode(key, arrays, extension): decode(item, arrays, extension) for key, item in content
        }
    if extension and tag == extension.tag:
        return extension.from_plain(decode(content, arrays, extension))
    if tag == "array":
        return arrays[content]
    if tag == "scalar":
        return arrays[content][()]
    raise ValueError(f"unknown kind of value {tag!r}")

"""Values as a JSON tree plus named arrays, and back, with every bit and type kept."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._results.fields import from_fields, to_fields
from .._results.result import Result

Arrays = dict[str, NDArray[Any]]

STORABLE = "numbers, strings, None, arrays, results, and plain tuples, lists and dicts of them"
ARRAY_KINDS = "biufcSUmM"
_SEQUENCES = {"tuple": tuple, "list": list}


def encode(value: Any, arrays: Arrays, name: str = "") -> Any:
    """The tree for ``value``. Its arrays go into ``arrays``, under their dict keys if possible."""
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return {"float": value.hex()}
    if kind is complex:
        return {"complex": [value.real.hex(), value.imag.hex()]}
    if kind in (tuple, list):
        return {kind.__name__: [encode(item, arrays) for item in value]}
    if kind is dict:
        return {"dict": [[encode(k, arrays), encode(v, arrays, k)] for k, v in value.items()]}
    if kind is Result:
        return {"result": encode(to_fields(value), arrays)}
    if kind is np.ndarray or isinstance(value, np.generic):
        if value.dtype.kind not in ARRAY_KINDS:
            raise TypeError(f"an array of dtype {value.dtype} cannot be stored")
        if type(name) is not str or not name.isidentifier() or name in arrays:
            name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {"array" if kind is np.ndarray else "scalar": name}
    raise TypeError(f"a value of type {kind.__name__} cannot be stored")


def decode(tree: Any, arrays: Arrays) -> Any:
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    if tag == "float":
        return float.fromhex(content)
    if tag == "complex":
        return complex(*map(float.fromhex, content))
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](decode(item, arrays) for item in content)
    if tag == "dict":
        return {decode(key, arrays): decode(item, arrays) for key, item in content}
    if tag == "result":
        return from_fields(decode(content, arrays))
    if tag == "array":
        return arrays[content]
    if tag == "scalar":
        return arrays[content][()]
    raise ValueError(f"unknown kind of value {tag!r}")

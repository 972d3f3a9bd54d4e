"""Importing an optional dependency at the moment it is needed."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {package}, which comes with the extra fastmis[{extra}]: run "
            f'`pip install ".[{extra}]"` in the fastmis checkout, or `pip install {package}`',
            name=error.name,
        ) from error

"""Counterparts of other libraries' functions. Importing this imports none of those libraries."""

from . import pypmc

__all__ = ["pypmc"]

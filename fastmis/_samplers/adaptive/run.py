"""An adaptive run, as an update rule sees it."""

from typing import Any

from ..._base.checks import read_only
from ..._base.types import Floats
from .ledger import Ledger


class Run:
    """What an update rule is given: T iterations so far, of K draws from each of J proposals.

    The arrays are read-only, and index ``-1`` is the latest iteration.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    @property
    def iterations(self) -> int:
        """T."""
        return self._ledger.iterations

    @property
    def proposals(self) -> Any:
        """The J proposals of the latest iteration."""
        return self._ledger.latest

    def _so_far(self, array: Floats) -> Floats:
        return read_only(
            array[: self.iterations].reshape(-1, *self._ledger.shape, *array.shape[2:])
        )

    @property
    def samples(self) -> Floats:
        """``(T, J, K, d)`` points."""
        return self._so_far(self._ledger.x)

    @property
    def log_target(self) -> Floats:
        """``(T, J, K)`` values of the log target."""
        return self._so_far(self._ledger.values)

    @property
    def log_weights(self) -> Floats:
        """``(T, J, K)`` weights to adapt on: spatial, or standard if that is the weighting.

        In a pooled run they are the temporal weights, which change with every iteration.
        """
        ledger = self._ledger
        return self._so_far(ledger.pooled_weights if ledger.pooled else ledger.weights)

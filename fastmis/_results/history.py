"""The record of an adaptive run."""

import dataclasses

from .._base.types import Floats


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """An adaptive run, iteration by iteration.

    Proposal j of iteration t is number ``t * n_proposals + j`` of the result's proposals.
    """

    scheme: str
    weighting: str
    n_proposals: int
    """J, the proposals per iteration."""
    draws: int
    """Samples per proposal per iteration."""
    ess: Floats
    """``(T,)`` effective size of all samples up to each iteration."""
    log_z: Floats
    """``(T,)`` log evidence from all samples up to each iteration."""
    iteration_ess: Floats
    """``(T,)`` effective size of each iteration's own samples."""
    iteration_log_z: Floats
    """``(T,)`` log evidence from each iteration's own samples."""
    reason: str
    """What ended the run: ``"iterations"``, ``"ess"``, ``"budget"``, ``"time"``, or
    ``"unfinished"`` if it was read from a checkpoint."""
    pooled: bool
    """Whether the scheme adapted on all past samples, under temporal weights."""

    def __len__(self) -> int:
        return len(self.ess)

"""The block kernel, for use inside your own ``@njit`` functions."""

from ._kernels.loop.block import block_logpdf
from ._kernels.loop.family import Packed
from ._proposals.access import parts_of
from ._proposals.adapters.convert import ProposalsLike, as_proposals
from ._proposals.elliptical import Elliptical
from ._proposals.uniform import Uniform

__all__ = ["block_logpdf", "pack"]


def pack(proposals: ProposalsLike) -> Packed:
    """Proposals in a form that can be passed to compiled code, and on to `block_logpdf`.

    They must be of one family: Gaussian, Student-t or uniform. What the value holds is private.
    """
    population = as_proposals(proposals)
    if not isinstance(population, Elliptical | Uniform):
        raise TypeError(
            "proposals must be one Gaussian, StudentT or Uniform population to be packed, not "
            f"{population!r}"
        )
    packed = parts_of(population)[0].packed
    assert packed is not None
    return packed

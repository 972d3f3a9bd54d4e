"""Fast multiple importance sampling with partial deterministic-mixture weights."""

from ._partition import balanced_partition, random_partition
from ._proposals.base import Proposals
from ._proposals.convert import as_proposals, mixture
from ._proposals.custom import Custom
from ._proposals.gaussian import Gaussian
from ._proposals.student import StudentT
from ._proposals.uniform import Uniform
from ._result import Result
from ._sampling import reweight, reweight_levels, sample
from ._warnings import UnreliableEstimateWarning
from ._weights import log_weights, mixture_logpdf

__version__ = "0.1.0"

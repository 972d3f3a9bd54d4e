"""Fast multiple importance sampling with partial deterministic-mixture weights."""

from . import backend, compat, plot
from ._adaptive.grid import reweight_run
from ._adaptive.loop import adapt
from ._adaptive.run import Run
from ._adaptive.schemes import amis, apis, pmc
from ._batch.errors import ErrorSummary, error_summary
from ._batch.replicate import RunError, replicate
from ._partition import balanced_partition, random_partition
from ._proposals.base import Proposals
from ._proposals.convert import as_proposals, mixture
from ._proposals.custom import Custom
from ._proposals.gaussian import Gaussian
from ._proposals.student import StudentT
from ._proposals.uniform import Uniform
from ._records import History, Search, SearchStep
from ._result import Result
from ._sampling import reweight, reweight_levels, sample
from ._warnings import UnreliableEstimateWarning
from ._weights import log_weights, mixture_logpdf

__version__ = "0.1.0"

__all__ = [
    "Custom",
    "ErrorSummary",
    "Gaussian",
    "History",
    "Proposals",
    "Result",
    "Run",
    "RunError",
    "Search",
    "SearchStep",
    "StudentT",
    "Uniform",
    "UnreliableEstimateWarning",
    "adapt",
    "amis",
    "apis",
    "as_proposals",
    "backend",
    "balanced_partition",
    "compat",
    "error_summary",
    "log_weights",
    "mixture",
    "mixture_logpdf",
    "plot",
    "pmc",
    "random_partition",
    "replicate",
    "reweight",
    "reweight_levels",
    "reweight_run",
    "sample",
]

"""PyTorch optimizers for objectives that are a non-linear function of an expectation.

The public interface is ``__all__`` here, and ``__all__`` in ``checks``, ``layers``, ``lightning``,
``prox``, ``schedules`` and ``transformers``. All else may change.
"""

from . import checks, layers, prox, schedules
from ._core.batches import IndexedDataset
from ._core.sample import Sample
from .averaging import AveragedIterates
from .bias import BatchSizeBias, BiasReport, minibatch_bias
from .objectives.base import CompositionalObjective
from .objectives.formula import Formula
from .objectives.risk import Risk
from .optimizers.ascgd import ASCGD, ASCPG
from .optimizers.csaga import CSAGA
from .optimizers.scgd import SCGD
from .optimizers.ssd import NSSD, SSD
from .optimizers.tracked import Tracked
from .optimizers.vrscpg import VRSCPG
from .reductions.expectation import Expectation
from .sampling.sampler import RiskSampler

# isort: split
# These come last, as they import the names above from here, as a user's objective does.
from .objectives.bellman import BellmanResidual
from .objectives.cvar import CVaR
from .objectives.entropic import EntropicRisk
from .objectives.evar import EVaR
from .objectives.finite_sum import FiniteSumObjective
from .objectives.mean_variance import MeanStd, MeanVariance, SharpeRatio
from .objectives.nested import NestedObjective
from .objectives.partial_auc import PartialAUC
from .objectives.semideviation import MeanSemideviation
from .objectives.spectral import SpectralRisk
from .objectives.worst_group import WorstGroup

__version__ = "0.2.0"

__all__ = [
    "ASCGD",
    "ASCPG",
    "CSAGA",
    "NSSD",
    "SCGD",
    "SSD",
    "VRSCPG",
    "AveragedIterates",
    "BatchSizeBias",
    "BellmanResidual",
    "BiasReport",
    "CVaR",
    "CompositionalObjective",
    "EVaR",
    "EntropicRisk",
    "Expectation",
    "FiniteSumObjective",
    "Formula",
    "IndexedDataset",
    "MeanSemideviation",
    "MeanStd",
    "MeanVariance",
    "NestedObjective",
    "PartialAUC",
    "Risk",
    "RiskSampler",
    "Sample",
    "SharpeRatio",
    "SpectralRisk",
    "Tracked",
    "WorstGroup",
    "checks",
    "layers",
    "minibatch_bias",
    "prox",
    "schedules",
]

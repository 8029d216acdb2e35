"""PyTorch optimizers for objectives that are a non-linear function of an expectation.

The public interface is ``__all__`` here, and ``__all__`` in ``checks``, ``layers``, ``lightning``,
``prox``, ``schedules`` and ``transformers``. All else may change.
"""

import sys as _sys

from . import checks, layers, prox, schedules
from ._core.batches import IndexedDataset
from ._core.sample import Sample
from .averaging import AveragedIterates
from .bias import BatchSizeBias, BiasReport, minibatch_bias
from .chunks.chunked import chunked
from .chunks.gathered import gathered
from .objectives.base import CompositionalObjective
from .objectives.finite_sum import FiniteSumObjective
from .objectives.formula import Formula
from .objectives.nested import NestedObjective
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
from .risks.bellman import BellmanResidual
from .risks.cvar import CVaR
from .risks.entropic import EntropicRisk
from .risks.evar import EVaR
from .risks.mean_variance import MeanStd, MeanVariance, SharpeRatio
from .risks.partial_auc import PartialAUC
from .risks.semideviation import MeanSemideviation
from .risks.spectral import SpectralRisk
from .risks.worst_group import WorstGroup

# Releases up to 0.2 kept the built-ins in objectives/, and their pickles name that path.
for _name in [name for name in _sys.modules if name.startswith(f"{__name__}.risks.")]:
    _sys.modules[_name.replace(".risks.", ".objectives.")] = _sys.modules[_name]

__version__ = "0.3.0"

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
    "chunked",
    "gathered",
    "layers",
    "minibatch_bias",
    "prox",
    "schedules",
]

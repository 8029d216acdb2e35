"""Any risk of this library, as the criterion of pfhedge's ``Hedger``."""

from pfhedge.nn import HedgeLoss
from torch import Tensor

import torch_composition as tc


class RiskCriterion(HedgeLoss):
    """``risk`` has no ``loss_fn``, as in ``tc.CVaR(tail_fraction=0.01)``.

    ``Hedger`` passes the hedging portfolio's gain as ``input``, and the payoff that the seller
    owes as ``target``. As a submodule, the risk follows the hedger into eval mode.
    """

    def __init__(self, risk: tc.Risk) -> None:
        super().__init__()
        self.risk = risk

    def forward(self, input: Tensor, target: Tensor | float = 0.0) -> Tensor:
        return self.risk(target - input)

    def cash(self, input: Tensor, target: Tensor | float = 0.0) -> Tensor:
        """For ``Hedger.price``. It takes a sure loss to be its own risk, as it is for CVaR."""
        return -self.risk.evaluate([target - input])

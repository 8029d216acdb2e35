"""The option, the network that hedges it, and the paths on which a hedge is judged."""

from dataclasses import dataclass

import torch
from pfhedge.instruments import EuropeanOption, MertonJumpStock
from pfhedge.nn import BlackScholes, HedgeLoss, Hedger, MultiLayerPerceptron
from pfhedge.nn.functional import expected_shortfall
from torch import Tensor, nn

MATURITY = 20 / 250  # In years.
VOLATILITY = 0.2
JUMPS_A_YEAR, JUMP_MEAN, JUMP_STD = 1.0, -0.1, 0.1  # Of the log price.
FEATURES = ["log_moneyness", "time_to_maturity", "prev_hedge"]
FEATURE_SIZES = [VOLATILITY * MATURITY**0.5, MATURITY, 1.0]
TEST_PATHS, PATHS_AT_ONCE = 500_000, 10_000
TEST_SEED = 2**31  # Above every seed of a training run.


@dataclass(frozen=True)
class Problem:
    """Sell an at-the-money call, and trade the stock on ``dates`` days to cut the tail's loss."""

    tail_fraction: float = 0.01
    cost: float = 0.002
    dates: int = 4

    def option(self) -> EuropeanOption:
        stock = MertonJumpStock(
            sigma=VOLATILITY,
            jump_per_year=JUMPS_A_YEAR,
            jump_mean=JUMP_MEAN,
            jump_std=JUMP_STD,
            cost=self.cost,
            dt=MATURITY / self.dates,
        )
        # pfhedge rounds maturity / dt up, so a rounding error could add a date.
        return EuropeanOption(stock, maturity=MATURITY - stock.dt / 2)

    def delta_hedger(self) -> Hedger:
        formula = BlackScholes(self.option())
        return Hedger(formula, formula.inputs())

    def profits(self, hedger: Hedger, paths: int, seed: int) -> Tensor:
        """Before the premium, in percent of the stock's first price. A seed fixes the paths."""
        option, found = self.option(), []
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            for done in range(0, paths, PATHS_AT_ONCE):
                option.simulate(n_paths=min(PATHS_AT_ONCE, paths - done))
                found.append(hedger.compute_pl(option))
        return 100 * torch.cat(found)

    def shortfall(self, profits: Tensor) -> float:
        """pfhedge's own measure judges every method."""
        return expected_shortfall(profits, self.tail_fraction).item()


class Rescale(nn.Module):
    """Brings each feature to a size of about 1."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes = nn.Buffer(torch.tensor(FEATURE_SIZES))

    def forward(self, features: Tensor) -> Tensor:
        return features / self.sizes


def network_hedger(criterion: HedgeLoss) -> Hedger:
    network = MultiLayerPerceptron(len(FEATURES), n_layers=2, n_units=16)
    return Hedger(nn.Sequential(Rescale(), network), FEATURES, criterion)

"""What a step costs, as ratios measured side by side in one run."""

import argparse
import sys
from collections.abc import Callable
from functools import partial

try:
    import torch
    from timing import compiled, covariance, kernels, networks, objectives, partial_auc, scaling
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Install the 'examples' extra: pip install '.[examples]'")

PARTS: dict[str, Callable[[float], None]] = {
    **{name: partial(networks.measure, name) for name in networks.NETWORKS},
    "objectives": objectives.measure,
    "covariance": covariance.measure,
    "kernels": lambda seconds: kernels.measure(),
    "compiled": compiled.measure,
    "partial-auc": partial_auc.measure,
    "portfolio": scaling.measure_portfolio,
    "growth": scaling.measure_growth,
    "memory": lambda seconds: scaling.measure_memory(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--seconds", type=float, default=20, help="the time for each comparison")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for part in arguments.parts or PARTS:
        torch.manual_seed(0)
        PARTS[part](arguments.seconds)


if __name__ == "__main__":
    main()

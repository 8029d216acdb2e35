"""Train a CNN on class-imbalanced Fashion-MNIST, with the objective and optimizer of a YAML file.

    python examples/fashion_mnist.py fit --config configs/fashion/tracked.yaml --data.folder FOLDER

``fit`` ends with the test scores and, if the optimizer tracks, a plot of the tracking error.
"""

import sys
from pathlib import Path

try:
    import jsonargparse  # noqa: F401  (LightningCLI would miss it only once it runs.)
    from fashion import methods
    from fashion.data import ImbalancedImages
    from fashion.files import DataError
    from fashion.model import Classifier
    from fashion.plot import plot_tracking_error
    from lightning.pytorch.cli import LightningCLI

    from torch_composition.lightning import TrackingErrorCallback
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Install the 'examples' extra: pip install '.[examples]'")

# Configs of version 0.1 name their classes by this module path.
sys.modules["fashion_methods"] = methods


class FashionCLI(LightningCLI):
    def after_fit(self) -> None:
        trainer = self.trainer
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, TrackingErrorCallback) and callback.history:
                path = Path(trainer.log_dir or trainer.default_root_dir, "tracking_error.png")
                if trainer.is_global_zero:
                    plot_tracking_error(callback.history, path)
                    print(f"The tracking error is plotted in {path}")
        trainer.test(self.model, self.datamodule)


def main(argv: list[str] | None = None) -> FashionCLI:
    try:
        return FashionCLI(
            Classifier,
            ImbalancedImages,
            args=argv,
            seed_everything_default=0,
            # Scores are taken over a whole split, so one device has to see all of it.
            trainer_defaults={"max_epochs": 4, "devices": 1},
            auto_configure_optimizers=False,
            parser_kwargs={"description": __doc__.splitlines()[0]},
        )
    except DataError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

"""Train a CNN on class-imbalanced Fashion-MNIST, with the objective and optimizer of a YAML file.

    python examples/fashion_mnist.py fit --config configs/fashion/tracked.yaml --data.folder FOLDER

``fit`` ends with the test scores and, if the optimizer tracks, a plot of the tracking error.
"""

import sys
from pathlib import Path
from typing import Any

try:
    from fashion import methods
    from fashion.config import ConfigError, Parser, with_optimizer_flags_as_configs
    from fashion.data import ImbalancedImages
    from fashion.model import Classifier
    from fashion.plot import plot_tracking_error
    from lightning.pytorch import Trainer
    from lightning.pytorch.cli import LightningCLI
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from torch_composition.lightning import TrackingErrorCallback
except ModuleNotFoundError as error:
    sys.exit(f"{error}. Install the 'examples' extra: pip install '.[examples]'")

# Configs of version 0.1 name their classes by this module path.
sys.modules["fashion_methods"] = methods

SETTING_ERRORS = (ValueError, FileNotFoundError, MisconfigurationException)


class FashionCLI(LightningCLI):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().__init__(*args, **kwargs)
        except Exception as error:
            # Lightning checks some settings only as the run starts. Later errors are no config's.
            if hasattr(self, "trainer") and (
                self.trainer.global_step or not isinstance(error, SETTING_ERRORS)
            ):
                raise
            raise ConfigError(error) from error

    def parse_arguments(self, parser: Any, args: Any) -> None:
        arguments = sys.argv[1:] if args is None else args
        self.config = parser.parse_args(with_optimizer_flags_as_configs(arguments))

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self.subcommand == "fit":
            images, labels = self.datamodule.splits.train
            one_of_each = [labels.tolist().index(label) for label in labels.unique().tolist()]
            self.model.rehearse(images[one_of_each], labels[one_of_each])
        return super().instantiate_trainer(**kwargs)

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
            parser_class=Parser,
            parser_kwargs={"description": __doc__.splitlines()[0]},
        )
    except ConfigError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()

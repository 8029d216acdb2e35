"""Lightning support, for both ``lightning.pytorch`` and ``pytorch_lightning``."""

from .callback import TrackingErrorCallback

__all__ = ["TrackingErrorCallback"]

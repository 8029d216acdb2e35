"""Private building blocks that objectives, estimators and optimizers share."""

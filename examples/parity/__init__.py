"""The data, penalties and outputs of fairness.py."""

"""The training runs and the search of imbalance.py."""

"""The runs and the search of fairness_frontier.py."""

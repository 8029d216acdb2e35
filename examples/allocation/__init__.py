"""The solvers and outputs of portfolio.py."""

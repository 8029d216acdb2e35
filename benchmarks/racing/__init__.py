"""The parts of time_to_gap.py."""

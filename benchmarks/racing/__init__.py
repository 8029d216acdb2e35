"""The parts of scale.py and time_to_gap.py."""

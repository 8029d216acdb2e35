"""The problems and the contenders of defaults.py."""

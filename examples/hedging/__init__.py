"""The parts of the deep hedging example."""

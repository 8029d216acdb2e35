"""The papers' experiments, one a file, and the pieces that they share."""

"""What is minimised. Import these classes from ``torch_composition`` itself."""

"""How ``x`` moves. Import these classes from ``torch_composition`` itself."""

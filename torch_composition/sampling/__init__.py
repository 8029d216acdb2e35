"""Which samples a batch holds, and how they are weighted back."""

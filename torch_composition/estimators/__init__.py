"""How ``y`` follows ``E[g]``. Everything here is private."""

"""A basis, and the minimum-residual problem on it."""

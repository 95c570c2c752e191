"""Boundary conditions, sources and coefficients."""

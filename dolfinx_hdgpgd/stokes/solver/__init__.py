"""Inverting the Stokes operator of one shape."""

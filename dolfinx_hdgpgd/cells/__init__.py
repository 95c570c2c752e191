"""Curved simplices, with Basix alone."""

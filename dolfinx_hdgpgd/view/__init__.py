"""Plots, VTK files and the explorer. None of it needs FEniCSx."""

"""The global system of the facets' unknowns, and its solvers."""

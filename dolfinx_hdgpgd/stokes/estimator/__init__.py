"""The error of the mesh on one shape."""

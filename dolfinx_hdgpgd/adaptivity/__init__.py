"""The error of the mesh: estimating it on the worst shapes, and making a mesh that lowers it."""

"""What runs in Gmsh's own process. It never imports MPI."""

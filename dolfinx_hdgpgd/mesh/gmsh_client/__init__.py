"""The caller's side of Gmsh's process: a session, and the meshing and tracking that use one."""

"""What runs in Gmsh's own process. It never imports MPI."""


class Refusal(Exception):
    """A fault of the input, as the rest of a sentence that begins with its name."""

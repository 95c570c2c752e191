"""What runs in Gmsh's own process. It never imports MPI, nor NumPy for a small script's mesh."""


class Refusal(Exception):
    """A fault of the input, as the rest of a sentence that begins with its name."""


class UnknownConstant(Exception):
    """A given name that the source lacks. The arguments are the name and the choices."""

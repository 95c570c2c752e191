"""A problem on the mesh that a model stores, if that is another mesh of the same shapes."""

from dolfinx_hdgpgd.core.errors import HDGPGDError


def other_shapes(difference: str) -> HDGPGDError:
    """The refusal of a model whose shapes have this `difference` from the problem's."""
    return HDGPGDError(
        f"The model was built on another mesh or mapping, of other shapes: {difference}. Build "
        "the problem as it was built for the model, or run solve_pgd on this one."
    )

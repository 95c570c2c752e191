"""What can be drawn. The pictures lie below these classes, so they know them only by protocol."""

from typing import Any, Protocol, cast

import numpy as np

from dolfinx_hdgpgd.core.errors import HDGPGDError
from dolfinx_hdgpgd.model.data import ModelData
from dolfinx_hdgpgd.model.parts import Shapes
from dolfinx_hdgpgd.parametric.parameters import Box
from dolfinx_hdgpgd.parametric.separated import Separated


class ModelLike(Protocol):
    """A `Model`."""

    @property
    def data(self) -> ModelData:
        """The model's contents."""


class Deformable(Protocol):
    """A `StokesProblem`, or the result of `Mapping.distortion`."""

    @property
    def deformation(self) -> Any:
        """The mapping on the mesh, as a `mapping.deformation.Deformation`."""


def data_of(model: ModelLike) -> ModelData:
    """The contents of a user's model."""
    if not isinstance(getattr(model, "data", None), ModelData):
        raise HDGPGDError(f"Expected a model from solve_pgd or load, but got {model!r}.")
    return model.data


def geometry_of(source: object) -> tuple[Shapes, Box]:
    """The shapes and parameters of a model's data, a problem or a distortion. Collective."""
    if isinstance(source, ModelData):
        return source.shapes, source.box
    deformation = getattr(source, "deformation", None)
    if deformation is None:
        raise HDGPGDError(
            f"Expected a model, a problem or mapping.distortion(mesh), but got {source!r}."
        )
    domain = deformation.domain
    shapes = Shapes(
        comm=domain.comm,
        cell_ids=domain.cell_ids,
        order=deformation.order,
        nodes=deformation.nodes,
        # A picture only evaluates the factors, so they need not be smooth enough to separate.
        factors=cast(Separated, deformation.factors),
        boundary_tags=np.maximum(domain.boundary_tags, domain.interface_tags),
        boundary_names=domain.names,
        axisymmetric=getattr(source, "axisymmetric", False),
    )
    return shapes, deformation.box

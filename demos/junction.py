"""The flow through a Y junction, for every angle and fillet of its Gmsh script."""

from common import MESHES, command_line, compare, reference_values, report, show

import dolfinx_hdgpgd as hp

PARAMETERS = [hp.Parameter("angle", 0.35, 0.95), hp.Parameter("fillet", 0.2, 1)]


def build_problem(degree: int = 3, size_factor: float = 1.0) -> hp.StokesProblem:
    """One half of the junction, under a unit drop of pressure."""
    mesh = hp.read_mesh(MESHES / "junction.geo", max(degree, 2), size_factor=size_factor)
    mapping = hp.Mapping.from_geometry(mesh, PARAMETERS)
    boundaries = {"inlet": hp.Pressure(1), "outlet": hp.Traction()}
    boundaries |= {"wall": hp.NoSlip(), "centre": hp.Slip()}
    outputs = {"rate": hp.FlowRate("outlet")}
    return hp.StokesProblem(mesh, mapping, degree=degree, boundaries=boundaries, outputs=outputs)


if __name__ == "__main__":
    options = command_line(__doc__, degree=3, amplitude_tol=1e-4)
    problem = build_problem(options.degree, options.size_factor)
    show(problem.mapping.wall_error)
    model = hp.solve_pgd(problem, **options.solver)
    report(problem, model, options.out)
    compare(model, reference_values("junction"))

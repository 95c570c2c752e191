"""The paper's Algorithm 1 on Couette flow, written with `problem.affine()` alone.

PETSc solves the spatial problems, and NumPy the parametric ones. Run it on any number of ranks.
"""

import argparse

import numpy as np
from common import show
from couette import build_problem, exact_torque
from petsc4py import PETSc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--degree", type=int, default=3, help="polynomial degree")
parser.add_argument("--size-factor", type=float, default=2.0, help="multiplies the cells' size")
options = parser.parse_args()
system = build_problem(options.degree, options.size_factor).affine()

# A parametric function is an array of its values at the Gauss points of the radius, from 1 to 3.
nodes, weights = np.polynomial.legendre.leggauss(16)
radii = 2 + nodes
theta = np.array([system.coefficients(radius=r) for r in radii])
# The residual is Σ_t factors[:, t] vectors[t]. It starts as the load, and each mode adds terms.
factors = np.array([system.load_coefficients(radius=r) for r in radii])
vectors = list(system.loads)

matrix, load = system.assemble(radius=2)
solver = PETSc.KSP().create(matrix.comm)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")
# With the rows of L and p negated, a mode times its image is a dissipation, which cannot vanish.
signs = load.duplicate()
sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in system.spaces]
signs.array[:] = np.repeat([-1, 1, -1, 1], sizes)


def spatial_mode(psi: np.ndarray) -> PETSc.Vec:
    """Equations (35) to (40): the Galerkin problem in space, for a given function of the radius."""
    matrix.zeroEntries()
    for mean, term in zip(weights * psi**2 @ theta, system.matrices, strict=True):
        matrix.axpy(mean, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    load.zeroEntries()
    load.maxpy(weights * psi @ factors, vectors)
    mode = load.duplicate()
    solver.setOperators(matrix)
    solver.solve(load, mode)
    return mode


def parametric_mode(mode: PETSc.Vec) -> np.ndarray:
    """Equations (41) to (45): one equation at each radius, for a given mode in space."""
    test = signs * mode
    psi = factors @ test.mDot(vectors) / (theta @ test.mDot([A @ mode for A in system.matrices]))
    return psi / np.abs(psi).max()


modes, curves, amplitudes = [], [], []
while not modes or amplitudes[-1] > 1e-5 * amplitudes[0]:
    psi = np.ones(len(radii))
    for _ in range(3):
        psi = parametric_mode(spatial_mode(psi))
    modes.append(spatial_mode(psi))
    curves.append(np.polynomial.Legendre.fit(radii, psi, len(radii) - 1))
    amplitudes.append(modes[-1].norm())
    vectors += [A @ modes[-1] for A in system.matrices]
    factors = np.hstack([factors, -theta * psi[:, None]])
    show(f"mode {len(modes):2}, relative amplitude {amplitudes[-1] / amplitudes[0]:.1e}")

for radius in (1, 2, 3):
    solution = load.duplicate()
    solution.maxpy([curve(radius) for curve in curves], modes)
    torque = system.flow(solution, radius=radius).output("torque")
    show(f"radius {radius}: torque {torque:.5f}, exact {exact_torque(radius):.5f}")

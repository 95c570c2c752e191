"""Other people's reductions, built on `problem.affine()` alone."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import couette
import numpy as np
import pytest
from scipy.sparse import csr_matrix


# pyMOR is imported late: under MPI, its import keeps every rank but the first in an event loop.
def combination(matrices, coefficients):
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import GenericParameterFunctional

    def functional(term):
        return GenericParameterFunctional(
            lambda mu: coefficients(radius=mu["radius"][0])[term], {"radius": 1}
        )

    functionals = [functional(term) for term in range(len(matrices))]
    return LincombOperator([NumpyMatrixOperator(each) for each in matrices], functionals)


def test_pymor_reduces_the_system():
    from pymor.algorithms.pod import pod
    from pymor.models.basic import StationaryModel
    from pymor.reductors.basic import StationaryRBReductor

    problem = couette.build_problem(degree=2, size_factor=2)
    system = problem.affine()
    matrices = [csr_matrix(each.getValuesCSR()[::-1], each.size) for each in system.matrices]
    full = StationaryModel(
        combination(matrices, system.coefficients),
        combination([each.array[:, None] for each in system.loads], system.load_coefficients),
    )
    snapshots = full.solution_space.empty()
    for radius in 2 + np.cos(np.linspace(0, np.pi, 8)):
        snapshots.append(full.solve(radius))
    reductor = StationaryRBReductor(full, pod(snapshots)[0])
    reduced = reductor.reduce()
    assert reduced.order <= 8
    solution = reductor.reconstruct(reduced.solve(1.7)).to_numpy().ravel()
    exact = problem.solve(radius=1.7).outputs
    assert system.flow(solution, radius=1.7).outputs == pytest.approx(exact, rel=1e-5)


def test_the_demo_of_algorithm_1_finds_the_torque_under_mpirun():
    demo = Path(couette.__file__).with_name("own_solver.py")
    command = [shutil.which("mpirun"), "-n", "2", sys.executable, demo, "--degree", "2"]
    printed = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=300
    ).stdout
    torques = [float(each) for each in re.findall(r"torque (\S+),", printed)]
    problem = couette.build_problem(degree=2, size_factor=2)
    solved = [problem.solve(radius=radius).output("torque") for radius in (1, 2, 3)]
    assert torques == pytest.approx(solved, rel=2e-4)

"""The scripts of the stored files whose periodic cells have changed. They must stay as they are."""

import numpy as np
from flows import SIDES, divided_box

import dolfinx_hdgpgd as hp


def cut_plate():
    """The sides cut a thin plate, whose torque was that on its two halves as they lie."""
    box = divided_box(2, 4, plate=lambda x: np.isclose(x[1], 0.5) & (np.abs(x[0] - 0.5) > 0.25))
    return hp.StokesProblem(
        box,
        hp.Mapping([hp.Parameter("drop", 1, 2)]),
        boundaries={
            SIDES[:2]: hp.Periodic(),
            SIDES[2:4]: hp.Periodic(pressure_drop="drop"),
            "plate": hp.NoSlip(),
        },
        outputs={"torque": hp.Torque("plate", (0.1, 0.5))},
        degree=1,
    )


def capsule(ends=None):
    """A thin square wall, stretched to the area (1 + a)(1 + b) / 9."""
    box = divided_box(2, 3, shell=lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 1 / 6))
    motion = [(lambda X: (X[0] - 0.5, 0), lambda a: a), (lambda X: (0, X[1] - 0.5), lambda b: b)]
    parameters = [hp.Parameter(name, 0, 0.2) for name in "ab"]
    return hp.StokesProblem(
        box,
        hp.Mapping.from_boundaries(box, parameters, {"shell": motion}),
        boundaries={
            SIDES[:2]: ends or hp.Traction(),
            SIDES[2:4]: hp.NoSlip(),
            "shell": hp.FreeBody(deforming=True),
        },
        outputs={"power": hp.Dissipation()},
        degree=1,
    )

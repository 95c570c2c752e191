"""The scripts of the stored files whose discretisation has changed. They must stay as they are."""

import numpy as np
from flows import SIDES, unit_box

import dolfinx_hdgpgd as hp


def _taller(mesh, **arguments):
    stretch = (lambda X: (0, X[1]), lambda height: height - 1)
    mapping = hp.Mapping([hp.Parameter("height", 0.9, 1.2)], [stretch])
    return hp.StokesProblem(mesh, mapping, degree=1, **arguments)


def deep_channel(level=30.0):
    """Under an ambient pressure and gravity."""
    return _taller(
        unit_box(2, 2),
        boundaries={
            "left": hp.Pressure(hp.Physical(lambda x: level + 1 - 5 * x[1])),
            "right": hp.Pressure(hp.Physical(lambda x: level - 5 * x[1])),
            SIDES[2:4]: hp.NoSlip(),
        },
        source=(0, -5),
        outputs={"head": hp.MeanPressure("top"), "power": hp.Dissipation()},
    )


def sawtooth():
    """A slip wall of two planes, which had no multipliers, with a corner on a periodic side."""

    def move(x):
        return x * np.column_stack([np.ones(len(x)), 0.7 + 0.6 * np.abs(x[:, 0] - 0.5)])

    return hp.StokesProblem(
        unit_box(2, 4, move=move),
        hp.Mapping([hp.Parameter("sigma", 1, 3)]),
        degree=1,
        resistance="sigma",
        boundaries={
            SIDES[:2]: hp.Periodic(pressure_drop=1),
            "bottom": hp.NoSlip(),
            "top": hp.Slip(),
        },
        outputs={"drag": hp.Force("top", "x")},
    )


def wavy_wall():
    """A slip wall that had them, and a force on its kinks."""

    def move(x):
        return x * np.column_stack([np.ones(len(x)), 1 + 0.03 * np.cos(2 * np.pi * x[:, 0])])

    return _taller(
        unit_box(2, 4, move=move),
        boundaries={
            SIDES[:2]: hp.Periodic(pressure_drop=1),
            "bottom": hp.NoSlip(),
            "top": hp.Slip(),
        },
        outputs={"drag": hp.Force("top", "x")},
    )

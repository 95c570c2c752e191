"""The plain assignments of a .geo script are constants, and a script means what it does in Gmsh."""

import numpy as np
import pytest
from mapping.samples import write

import dolfinx_hdgpgd as hp
from dolfinx_hdgpgd.cli import main
from dolfinx_hdgpgd.mapping.mapping import deformation_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OCC = 'SetFactory("OpenCASCADE");\n'
BOX = "Rectangle(1) = {0, 0, 0, W, H};\nMeshSize{:} = 10;\n"
CHANNEL = """Point(1) = {0, 0, 0, 1};  Point(2) = {2, 0, 0, 1};
Point(3) = {2, H, 0, 1};  Point(4) = {0, H, 0, 1};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 1};
Curve Loop(1) = {1 : 4};  Plane Surface(1) = {1};
"""


@pytest.fixture
def read(shared_path):
    return lambda text, **more: hp.read_mesh(write(shared_path / "a.geo", text), 1, **more)


def corner(mesh, nodes=None):
    nodes = mesh.cell_nodes if nodes is None else nodes
    return np.max(mesh.comm.allgather(nodes.max(axis=(0, 1), initial=-np.inf)), axis=0).tolist()


@pytest.mark.parallel
@pytest.mark.lengthy
def test_poiseuille_flow_follows_an_assignment_to_lambda_into_a_macro(read, shared_path, capsys):
    write(shared_path / "sizes.geo", "// lambda = 7;\nunit = 0.5; /* ; */ lambda = Sqrt(4);\n")
    macro = f"Macro Channel\n{CHANNEL}Return\n"
    mesh = read(macro + 'Include "sizes.geo";\nH = lambda * unit;\nCall Channel;\n')
    parameters = [hp.Parameter("lambda", 1.4, 2.6), hp.Parameter("rate", 1, 2)]
    profile = (lambda X: (6 * X[1] * (1 - X[1]), 0), lambda lambda_, rate: 2 * rate / lambda_)
    problem = hp.StokesProblem(
        mesh,
        hp.Mapping.from_geometry(mesh, parameters),
        degree=2,
        boundaries={4: hp.Velocity([profile]), 2: hp.Traction(), (1, 3): hp.NoSlip()},
        outputs={"drop": hp.PressureDrop(4, 2)},
    )
    hp.solve_pgd(problem, progress=False).save(shared_path / "a.h5")
    model = hp.load(shared_path / "a.h5")
    drop = model.output("drop", rate=1, **{"lambda": 1.4})
    assert drop == pytest.approx(24 / 0.7**3, rel=1e-3)
    assert model.output("drop", rate=1, lambda_=1.4) == drop
    assert "1.4 to 2.6, moves the shape" in str(model)
    assert "1 to 2, does not move the shape" in str(model)
    assert main(["eval", str(shared_path / "a.h5"), "lambda=1.4", "rate=1"]) == 0
    assert "69.97" in capsys.readouterr().out


# Each term of H comes from a constant that is written in another way.
STYLES = """Delete All;
a = 1; b = (a > 0) ? 2 * a : 0;  text = "c = 1;";  pair = {1, 2};
c /* = 5; */ =
  Max(a, 0.5);
d = 7;  d = 1;
e = 1;  e *= 1e-3;  e = e * 2e3;
If (a > 100)
  f = 5;
Else
  f = 1;
EndIf
If (!Exists(g)) g = 1; EndIf
DefineConstant[ h = {1, Name "h", Min 0}, other = 2 * h ];
i = 2 * DefineNumber[ 1, Name "i" ];
sum = 0;
For n In {1 : 2}
  j = 1;  sum += j;
EndFor
Macro Add
  k = 1;
Return
Call Add;
Point(9) = {0, 0, 0};  Translate {0, 0, 0} { Point{9}; }  l = 1;
W = pair[1];  H = a + b + c + d + e + f + g + other + i + sum + k + l;
"""
WEIGHTS = {"c": 1, "d": 1, "e": 2, "f": 1, "g": 1, "h": 2, "i": 2, "j": 2, "k": 1, "l": 1}


@pytest.mark.parametrize("seed", range(3))
def test_any_constants_of_any_style_take_the_given_values(read, seed):
    rng = np.random.default_rng(seed)
    given = {name: rng.uniform(1, 2) for name in ["a", *WEIGHTS] if rng.random() < seed / 2}
    a = given.get("a", 1)
    values = dict.fromkeys(WEIGHTS, 1) | {"c": a} | given
    height = 3 * a + sum(weight * values[name] for name, weight in WEIGHTS.items())
    assert corner(read(STYLES + OCC + BOX, constants=given)) == pytest.approx([2, height])


NO_CONSTANTS = """W = 1;
H = W;  W = 2;
For i In {1 : 2}
  x = i;  H += x;
EndFor
p = newp;  radii[] = {1, 2};  again = radii[];  word = "a";
"""
REASONS = {
    "W": "used as 1 from line 1 of a.geo, and as 2 from line 2",
    "x": "takes several values at line 4",
    "H": "changes in a loop",
    "i": "index of a loop",
    "p": "tags of entities",
    "radii": "is a list",
    "again": "is a list",
    "word": "not a number",
}


def test_a_name_that_is_no_constant_is_refused_or_warned_of_with_the_reason(read):
    mesh = read(NO_CONSTANTS + OCC + BOX)
    assert corner(mesh) == pytest.approx([2, 4])
    with pytest.warns(UserWarning, match="moves nothing") as heard:
        hp.Mapping.from_geometry(mesh, [hp.Parameter(name, 1, 2) for name in REASONS])
    for warning, reason in zip(heard, REASONS.values(), strict=True):
        assert reason in str(warning.message)
    with pytest.raises(hp.HDGPGDError, match=f"value for 'W', which is {REASONS['W']}"):
        read(NO_CONSTANTS + OCC + BOX, constants={"W": 3})
    with pytest.raises(hp.HDGPGDError, match="Did you mean 'height'"):
        read("height = 1;  H = height;\n" + CHANNEL, constants={"heigth": 3})


def test_a_value_that_a_computed_name_overwrites_is_refused(read):
    with pytest.raises(hp.HDGPGDError, match="'R_1', which is assigned under a computed name"):
        read("R~{1} = 1;  H = R_1;\n" + CHANNEL, constants={"R_1": 3})
    assert corner(read("R_1 = 1;  H = R~{1};\n" + CHANNEL, constants={"R_1": 3})) == [2, 3]


def test_a_clamp_is_obeyed_and_warned_of_where_it_acts(read):
    text = "H = 1;\nIf (H < 0.9)\n  H = 0.9;\nEndIf\n" + CHANNEL
    with pytest.warns(UserWarning, match="changes the given 'H' from 0.5 to 0.9 at line 3"):
        assert corner(read(text, constants={"H": 0.5})) == pytest.approx([2, 0.9])
    with pytest.warns(UserWarning, match="changes 'H' from 0.7 to 0.9 at line 3|moves no") as heard:
        hp.Mapping.from_geometry(read(text, constants={"H": 0.9}), [hp.Parameter("H", 0.7, 0.9)])
    assert len(heard) == 2


def test_a_failure_in_one_shape_leaves_nothing_behind_for_the_next(read):
    mesh = read(
        'a = 1;\nIf (a > 1.5)\n  Error("too high"); H = nothing;\nEndIf\nH = a;\n' + CHANNEL
    )
    with pytest.raises(hp.HDGPGDError, match=r"cannot be built \(too high\) at a=1.5\."):
        hp.Mapping.from_geometry(mesh, [hp.Parameter("a", 1, 2)])


def test_the_commands_that_are_rewritten_keep_their_meaning(read, shared_path):
    write(shared_path / "data.txt", "1 2")
    write(shared_path / "end.geo", CHANNEL + "Exit;\n")
    text = """H = 0;  If (Mesh.MeshSizeFactor == 2) H += 1; EndIf
    factor = Mesh.MeshSizeFactor;  Mesh.MeshSizeFactor = 4 * factor;  H += Mesh.MeshSizeFactor;
    count = 0;  Printf("%g", count++) > "log";  H += count;
    data[] = ListFromFile(Sprintf("data.txt"));  H += data[1];
    If (FileExists("absent.geo"))
      Include "absent.geo";
    EndIf
    name = StrPrefix(General.FileName);  name = "end.geo";
    Include name;
    Translate {0, 100, 0} { Surface{1}; }
    """
    assert corner(read(text, size_factor=2)) == pytest.approx([2, 1 + 8 + 1 + 2])


def test_a_constant_that_the_mapping_does_not_follow_is_warned_of(read):
    mesh, mapping = read("H = 1;\n" + CHANNEL), hp.Mapping([hp.Parameter("H", 1, 2)])
    conditions = {4: hp.Pressure([(1.0, lambda H: H)]), 2: hp.Traction(), (1, 3): hp.NoSlip()}
    with pytest.warns(UserWarning, match="'H' moves nothing.*use Mapping.from_geometry"):
        hp.StokesProblem(mesh, mapping, degree=1, boundaries=conditions)


@pytest.mark.parametrize(
    "text",
    [
        'DefineConstant[ a = {1, Name "P/a", Min 0}, s = {"x", Name "P/s"} ];',
        'a = DefineNumber[ 1, Name StrCat("P/", "a"), Min 0 ];',
    ],
)
def test_a_given_value_reaches_the_name_that_gmsh_shows(read, text):
    mesh = read(text + '\nH = 1 + GetNumber("P/a");\n' + CHANNEL, constants={"a": 1.5})
    assert corner(mesh) == pytest.approx([2, 2.5])


def test_a_scaling_factor_follows_its_constant(read):
    mesh = read("W = 2;\nH = 1 / W;\nMesh.ScalingFactor = W;\n" + CHANNEL)
    mapping = hp.Mapping.from_geometry(mesh, [hp.Parameter("W", 1, 4)])
    deformation = deformation_of(mapping, mesh)
    nodes = np.tensordot(deformation.factors(np.array([[3.0]]))[0], deformation.nodes, 1)
    assert corner(mesh, nodes) == pytest.approx([6, 1])
    assert mapping.wall_error.total < 1e-6


def test_a_small_script_is_meshed_without_numpy(read, shared_path, monkeypatch):
    """Importing it would take longer than all the rest. The new interpreter finds this one."""
    write(shared_path / "numpy.py", "import os\nos._exit(1)\n")
    monkeypatch.syspath_prepend(shared_path)
    assert corner(read(f"H = 3;\n{CHANNEL}")) == [2, 3]
    with pytest.raises(hp.HDGPGDError, match="stopped Gmsh"):  # a large mesh comes as arrays
        read(f"H = 1;\n{CHANNEL}Transfinite Curve{{1 : 4}} = 140;  Transfinite Surface{{1}};\n")

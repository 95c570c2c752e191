"""The `hdgpgd` command."""

import csv
import json
import shlex

import h5py
import numpy as np
import pytest
from model import synthetic
from numpy.testing import assert_allclose

from dolfinx_hdgpgd.cli import _parser, main


@pytest.fixture
def hdgpgd(tmp_path, monkeypatch, capsys):
    outputs = {"lift": synthetic.OUTPUTS["lift"], '=1+2,"x"': np.add, "a": np.subtract}
    synthetic.build(divisions=1, outputs=outputs).save(tmp_path / "model.h5")
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_a_grid_goes_to_csv_with_names_as_text(hdgpgd, tmp_path):
    assert hdgpgd("eval model.h5 -o grid.csv b=-0.5,0.25 --grid 3") == (0, "", "")
    header, *rows = csv.reader((tmp_path / "grid.csv").read_text().splitlines())
    assert header == ["a", "b", "lift", '\'=1+2,"x"', "a (output)"]
    exact = [[a, b, a * b**2, a + b, a - b] for a in (0, 0.5, 1) for b in (-0.5, 0.25)]
    assert_allclose(np.array(rows, float), exact, atol=1e-13)


def test_the_shear_goes_to_a_table(hdgpgd):
    code, out, err = hdgpgd("shear model.h5 a=0.5 b=0 --on floor --format json")
    rows = json.loads(out)
    assert code == 0 and "mean 0.35, with a peak of 0.35" in err
    assert_allclose(
        [(row["along"], row["arc_length"] - row["x"]) for row in rows] - np.array([0.35, 0]),
        0,
        atol=1e-10,
    )
    assert "one shape" in hdgpgd("shear model.h5 a=0,1 b=0 --on 3")[2]


def test_the_view_is_chosen_by_options(hdgpgd, tmp_path):
    assert hdgpgd("explore model.h5 --whole --unit length=furlong -o page.html")[0] == 0
    assert "furlong" in (tmp_path / "page.html").read_text()
    assert "no quantity 'lenght'" in hdgpgd("plot model.h5 --unit lenght=mm")[2]
    assert "Periodic" in hdgpgd("plot model.h5 --tiles 3,2")[2]


def test_gradients_go_to_json_and_values_to_a_table(hdgpgd):
    _, text, _ = hdgpgd("eval model.h5 a=0:1:2 b=0.5 --output lift --gradient --format json")
    exact = {"a": 1, "b": 0.5, "lift": 0.25, "d(lift)/d(a)": 0.25, "d(lift)/d(b)": 1}
    assert json.loads(text)[1] == pytest.approx(exact)
    _, text, _ = hdgpgd("eval model.h5 a=1 b=0.5 --output lift")
    assert text == "a    b  lift\n1  0.5  0.25\n"


def test_info_describes_the_model_and_checks_all_of_it(hdgpgd):
    assert "2 triangles" in hdgpgd("info model.h5")[1]
    facts = json.loads(hdgpgd("info model.h5 --json")[1], parse_constant=pytest.fail)
    assert facts["parameters"][1] == {"name": "b", "lower": -0.5, "upper": 0.8}
    with h5py.File("model.h5", "r+") as file:
        file["modes/trace"][-1, 0, 0, 0] = 7
    code, _, error = hdgpgd("info model.h5")
    assert code == 1 and "checksum of modes/trace" in error


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("", 2, "required: COMMAND"),
        ("info model.h5 extra", 2, "unrecognized arguments: extra"),
        ("eval model.h5 --grdi 3", 2, "unrecognized arguments: --grdi"),
        ("plot model.h5 --plane z", 2, "z=0.25"),
        ("info absent.h5", 1, "No such file"),
        ("eval model.h5 a=0", 1, "'b' is missing"),
        ("eval model.h5 a=0 b=2", 1, "outside its range"),
        ("eval model.h5 a=0:inf:3 b=0", 1, "outside its range"),
        ("eval model.h5 a=0 a=1 b=0", 1, "given twice"),
        ("eval model.h5 a=0:1 b=0", 1, "FIRST:LAST:COUNT"),
        ("eval model.h5 c=0", 1, "no parameter 'c'"),
        ("eval model.h5 --grid 100000", 1, "10,000,000,000 points"),
        ("eval model.h5 --grid 2 --output lfit", 1, "Did you mean 'lift'"),
        ("eval model.h5 --grid 2 -o model.h5", 1, "is the model itself"),
        ("export model.h5 --grid 2 -o flow.vtu", 1, "name a .pvd"),
        ("export model.h5 --modes a=1 -o modes.vtu", 1, "Leave out their values"),
        ("explore model.h5 -o model.h5/page.html", 1, "Cannot write"),
    ],
)
def test_a_failure_is_one_line_and_an_exit_code(hdgpgd, command, code, message):
    found, output, error = hdgpgd(command)
    assert (found, output, error.count("\n")) == (code, "", 1)
    assert message in error


@pytest.mark.parametrize("command", ["info", "eval", "export", "plot", "explore"])
def test_help_has_an_example(hdgpgd, command):
    code, text, _ = hdgpgd(f"{command} --help")
    assert code == 0 and f"example: hdgpgd {command} model.h5" in text


def test_a_window_may_be_negative_and_in_metres():
    options = _parser().parse_args(["plot", "m.h5", "--window", "-1e-4", "1e-4", "-.5", "1"])
    assert list(options.window) == [-1e-4, 1e-4, -0.5, 1]

import json

import numpy as np
import pytest

from symobs.cli.main import main
from tests.support import ROOT, expr, same

KO_HONG = str(ROOT / "examples" / "ko-hong.sys")


def _json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def _file(folder, text):
    (folder / "model.sys").write_text(text.replace("|", "\n"))
    return str(folder / "model.sys")


def test_the_keys_of_a_kalman_design(capsys):
    found = _json(capsys, "design", KO_HONG, "--method", "kalman", "--set", "q=16")
    assert (found["gain"][0], found["gain_values"][0], found["route"]) == (["sqrt(q/r)"], [8], "closed form")
    assert same(expr(found["covariance"][0][1]), "r*sqrt(q/r)")
    assert found["covariance_values"][0][1] == 2
    assert found["filter_gain"] is None


def test_the_keys_of_a_discrete_design(capsys, tmp_path):
    found = _json(capsys, "design", _file(tmp_path, "discrete|A = [0 1; 0 0]|C = [1 0]|Q = eye(2)|R = 1"))
    assert (found["gain"], found["filter_gain"]) == ([["0"], ["0"]], [["2/3"], ["0"]])
    assert (found["covariance_values"], found["condition_number"], found["defective"]) == ([[2, 0], [0, 1]], None, True)


def test_algebraic_numbers_come_with_their_polynomials(capsys, tmp_path):
    text = "A = [1 2 0 0; 0 -1 1 1; 3 0 -2 0; 1 0 0 1]|C = [1 0 0 0]|Q = eye(4)|R = 1"
    found = _json(capsys, "design", _file(tmp_path, text), "--method", "kalman")
    assert (found["route"], found["gain"]) == ("algebraic", None)
    polynomial, value = expr(found["minimal_polynomials"]["gain"][2][0]), found["gain_values"][2][0]
    assert polynomial.subs("x", value - 1e-6) * polynomial.subs("x", value + 1e-6) < 0


def test_the_general_observer_takes_matrices_that_start_with_a_minus(capsys):
    found = _json(capsys, "design", KO_HONG, "--error-matrix", "-3", "--gain", "-6")
    assert (found["tracked"], found["estimates"]["x1_hat"]) == ([["1", "-3"]], "3*y1 + z1")


def test_a_bad_covariance_is_shown_at_its_line(capsys, tmp_path):
    assert main(["design", _file(tmp_path, "A = 1|C = 1|R = 1|Q = -2"), "--method", "kalman"]) == 2
    assert "model.sys:4:1: Q is no covariance" in capsys.readouterr().err


def test_no_stabilising_solution_is_a_failed_design_with_a_derivation(capsys, tmp_path):
    path = _file(tmp_path, "A = 0|C = 1|R = 1|Q = 0")
    assert main(["report", path, "--method", "kalman", "-o", str(tmp_path)]) == 1
    assert "no stabilising solution" in capsys.readouterr().err
    assert "The Riccati equation" in (tmp_path / "derivation.tex").read_text()


@pytest.mark.parametrize("options", [[], ["--discretise", "0.05", "--time-varying"]])
def test_a_report_of_a_filter_has_noise(capsys, tmp_path, options):
    found = _json(capsys, "report", KO_HONG, "--method", "kalman", "-o", str(tmp_path), *options)
    assert found["simulation"]["seed"] == 0
    table = np.genfromtxt(tmp_path / "simulation.csv", delimiter=",", names=True)
    assert 0.3 < np.std((table["x1_hat"] - table["x1"]) / table["x1_sigma"]) < 2


def test_many_runs(capsys, tmp_path):
    files = ["--csv", str(tmp_path / "runs.csv"), "--plot", str(tmp_path / "runs.png")]
    found = _json(capsys, "simulate", "--noise", KO_HONG, "--steady-state", "--runs", "50", *files)
    assert (found["agrees"], found["final_covariance"]) == (True, [[3, 1], [1, 0.5]])
    assert (tmp_path / "runs.csv").read_text().startswith("t,x1_mean,x2_mean,x1_deviation,x2_deviation,x1_sigma")

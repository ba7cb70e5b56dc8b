"""Several methods in one simulation."""

import json

import numpy as np
import pytest

import symobs
from symobs.cli.main import main
from tests.choice.test_auto import RIGID_BODY
from tests.support import ROOT, example, model

PENDULUM = "params c = 0.2|a' = b|b' = -sin(a) - c*b|output y = a|Q = diag(1e-4, 1e-3)|R = 1e-4"
CUBIC = str(ROOT / "examples" / "cubic-damping.sys")


@pytest.mark.parametrize("start", ["", "|initial a = 1|estimate b = 0.3"])
def test_all_have_the_same_plant_start_and_noise(start):
    system = model(PENDULUM + start)
    observers = [symobs.design(system, name) for name in ("normal-form", "high-gain", "ekf")]
    first, *others = symobs.simulate_together([*observers, symobs.design(system, unknown="c")], 3, seed=4).values()
    assert np.std(first.y[0] - first.x[0]) > 0.01
    for run in others:
        assert run.x[:2] == pytest.approx(first.x, abs=1e-6)
        assert run.y == pytest.approx(first.y, abs=1e-6)
        assert run.estimate[:2, 0] == pytest.approx(first.estimate[:, 0])


def test_sampled_observers_get_the_same_readings():
    system = model("a' = b|b' = -a|output y = a|sample (y) every 0.2|Q = 0.01*eye(2)|R = 0.01|initial a = 1")
    first, second = symobs.simulate_together([symobs.design(system, m) for m in ("serial", "ekf")], 4, seed=1).values()
    assert second.x == pytest.approx(first.x, abs=1e-6)
    assert second.y == pytest.approx(first.y, abs=1e-6, nan_ok=True)


def test_a_nearer_first_estimate_is_shared():
    system = model(RIGID_BODY)
    runs = symobs.simulate_together([symobs.design(system, "high-gain", theta=2), symobs.design(system)], 1)
    for run in runs.values():
        assert run.estimate[:, 0] == pytest.approx([0.8, 0.4, 0.64])


def test_the_figures_of_a_known_error():
    observer = symobs.design(model("x' = -x|output y = x|initial x = 1"), poles=[-2])
    figures = symobs.simulate_together({"one": observer}, 4).figures["one"]
    wanted = {"peak": 1, "settling_time": np.log(50) / 2, "rms": np.exp(-4) / np.sqrt(8), "final": np.exp(-8)}
    assert figures == pytest.approx(wanted, rel=0.01)


def test_observers_of_different_plants_are_refused():
    with pytest.raises(symobs.InputError, match="not for the same plant"):
        symobs.simulate_together([symobs.design(model(PENDULUM)), symobs.design(example("van-der-pol"))])


def test_the_command_writes_one_table_and_one_plot(capsys, tmp_path):
    table, picture = tmp_path / "a.csv", tmp_path / "a.png"
    assert main(["simulate", CUBIC, "--method", "auto,ekf", "--csv", str(table), "--plot", str(picture)]) == 0
    assert "auto (lmi)" in capsys.readouterr().out
    last = np.genfromtxt(table, delimiter=",", names=True)[-1]
    assert [last["x2_hat_auto"], last["x2_hat_ekf"]] == pytest.approx([last["x2"]] * 2, abs=1e-3)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_refused_method_leaves_the_others_running(capsys):
    assert main(["simulate", CUBIC, "--method", "normal-form,ekf", "--json"]) == 1
    record = json.loads(capsys.readouterr().out)
    assert list(record["runs"]) == ["ekf"]
    assert "Condition 3 fails" in record["refused"]["normal-form"]


def test_the_command_tells_the_unknown_parameters(capsys):
    pendulum = str(ROOT / "examples" / "gallery" / "driven-pendulum.sys")
    assert main(["simulate", pendulum, "--unknown", "l = 1.5", "--t-end", "60"]) == 0
    value = capsys.readouterr().out.partition("The parameters end at l = ")[2].split()[0]
    assert float(value) == pytest.approx(1, abs=1e-3)

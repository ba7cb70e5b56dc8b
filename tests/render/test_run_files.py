import numpy as np
import pytest

import symobs
from tests.support import example, model


def test_the_csv_has_its_columns_at_full_precision(tmp_path):
    run = symobs.simulate(symobs.design(example("van-der-pol")), t_end=1)
    symobs.write_csv(run, tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().startswith("t,u,y,x1,x2,x1_hat,x2_hat\n")
    table = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1).T
    assert np.array_equal(table, np.vstack([run.t, run.u, run.y, run.x, run.estimate]))


def test_the_plot_shows_states_estimates_and_a_log_error(tmp_path):
    run = symobs.simulate(symobs.design(example("jo-4-1")))
    *states, errors = symobs.plot(run, tmp_path / "run.png").axes
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    for axes, truth, estimate in zip(states, run.x, run.estimate, strict=True):
        assert np.array_equal([line.get_ydata() for line in axes.lines], [truth, estimate])
    assert errors.get_yscale() == "log"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["x' = x^2|initial x = 1", "각도' = _a|_a' = θ_1|θ_1' = Ω|Ω' = 0", "x' = 100x"])
def test_odd_runs_are_drawn(tmp_path, text):
    symobs.plot(symobs.simulate(model(text)), tmp_path / "run.svg")
    assert b"</svg>" in (tmp_path / "run.svg").read_bytes()

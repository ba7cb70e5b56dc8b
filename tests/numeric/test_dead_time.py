"""Dead times, direct terms and gains in `identify`."""

import numpy as np
import pytest
from scipy.signal import lfilter

import symobs
from symobs.cli.main import main

T = np.arange(201.0)
STEP = {"t": T, "u": 50.0 * (T >= 1), "y": np.round(20 + 35 * (1 - np.exp(-np.maximum(T - 5, 0) / 40)), 1)}


def test_a_step_test_gives_the_gain_and_the_dead_time(tmp_path, capsys):
    found = symobs.identify(STEP, 1)
    assert (found.gain, found.delay, found.dead_time) == (pytest.approx(0.7, abs=1e-3), 4, 4)
    assert found.time_constants == pytest.approx([40], abs=0.1)
    np.savetxt(tmp_path / "a.csv", np.array([*STEP.values()]).T, delimiter=",", header="t,u,y", comments="")
    assert main(["identify", str(tmp_path / "a.csv"), "--order", "1"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed.lower() for words in ["gain", "0.700", "time constant", "dead time"])


@pytest.mark.parametrize("seed", range(8))
def test_a_step_test_gives_the_right_gain_or_none(seed):
    generator = np.random.default_rng(seed)
    poles, delay = np.exp(-1 / generator.uniform([20, 2], [150, 15])), generator.integers(0, 25)
    u = 3 + 2.0 * (np.arange(400) >= generator.integers(1, 40))
    y = 10 + lfilter([0] * (delay + 1) + [1.5 * np.prod(1 - poles)], np.poly(poles), u - 3)
    found = [symobs.identify({"u": u, "y": y + generator.normal(0, 0.02, 400)}, order).gain for order in (1, 2)]
    assert found[1] == pytest.approx(1.5, rel=0.03)
    assert found[0] is None or found[0] == pytest.approx(1.5, rel=0.05)


def test_a_step_that_has_not_settled_gives_no_gain():
    assert symobs.identify({name: column[:30] for name, column in STEP.items()}, 1).gain is None


@pytest.mark.parametrize(("delay", "direct"), [(0, 0), (0, 0.8), (3, 0), (17, 0), (7, -0.5)])
@pytest.mark.parametrize("deviation", [0, 0.05])
def test_the_structure_follows_the_data(delay, direct, deviation):
    u = symobs.prbs(2000, 1)
    v = np.append(np.full(delay, u[0]), u)[:2000]
    clean = lfilter([0, 0.43, -0.35], [1, -1.52, 0.6], v) + direct * v
    found = symobs.identify({"u": u, "y": clean + np.random.default_rng(0).normal(0, deviation, 2000)}, 2)
    assert (found.delay, found.direct != 0) == (delay, direct != 0)
    assert (found.direct, found.gain) == pytest.approx((direct, 1 + direct), abs=1e-7 + deviation)
    # The model's file has the same states, so its observer finds them from the model's own response.
    own = found.estimate[0] + found.direct * (v - found.input_offset) + found.output_offset
    run = symobs.estimate(symobs.design(symobs.parse(str(found.system)), "luenberger"), {"u": u, "y": own})
    assert run.estimate[:, 500:] == pytest.approx(found.estimate[:, 500:], abs=1e-6)


@pytest.mark.parametrize(("delay", "direct"), [(7, 0.5), (3, 0.5), (20, 0.5), (7, -0.5)])
def test_a_dead_time_with_a_direct_term_under_a_slow_input(delay, direct):
    generator = np.random.default_rng(0)
    u = np.repeat(generator.choice([-1.0, 1], 200), 5)
    v = np.append(np.zeros(delay), u[:-delay])
    found = symobs.identify(
        {"u": u, "y": lfilter([0, 0.15], [1, -0.95], v) + direct * v + generator.normal(0, 0.05, 1000)}, 1
    )
    assert (found.delay, found.direct) == (delay, pytest.approx(direct, abs=0.02))


def test_a_given_structure_is_kept():
    found = symobs.identify(STEP, 1, delay=0, direct=False)
    assert (found.delay, found.direct) == (0, 0)
    with pytest.raises(symobs.InputError, match="whole number"):
        symobs.identify(STEP, 1, delay=1.5)

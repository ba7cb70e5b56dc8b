import json

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import symobs
from symobs.cli.main import main
from symobs.identification.impulse_response import first_stage
from symobs.run.simulation.stimulus import prbs

A, B, F = np.array([1.52, -0.6]), np.array([0.43, -0.35]), [1.49, -0.9]


def states(a, b, u, initial=None):
    """By the definition of the canonical form."""
    x, rows = np.zeros(len(a)) if initial is None else np.array(initial, dtype=float), []
    matrix = np.eye(len(a), k=1) + np.outer(a, np.eye(1, len(a)))
    for now in u:
        rows.append(x)
        x = matrix @ x + np.multiply(b, now)
    return np.transpose(rows)


def noisy_log(samples, seed, deviation=0.1):
    generator = np.random.default_rng(seed)
    u = generator.choice([-1.0, 1.0], samples)
    return u, lfilter([0, *B], [1, *-A], u) + deviation * generator.standard_normal(samples)


def random_plant(generator, order, largest):
    pairs = generator.uniform(0.3, largest, order // 2) * np.exp(1j * generator.uniform(0.1, 3, order // 2))
    poles = [*pairs, *pairs.conj(), *generator.uniform(-largest, largest, order % 2)]
    return -np.poly(poles).real[1:], generator.normal(size=order)


def error(found, a=A, b=B):
    return np.abs([found.a - a, found.b - b]).max()


def _identify(u, y, order=2, **settings):
    return symobs.identify({"u": u, "y": y}, order, **settings)


def _replayed(found):
    """The output of the model that is written, from its own first state."""
    system = symobs.parse(str(found.system))
    values = {name.name: float(value) for name, value in system.values.items()}
    a, b = ([values[f"{stem}{i + 1}"] for i in range(found.a.size)] for stem in "ab")
    initial = [float(system.initial[state]) for state in system.states]
    return states(a, b, found.u - values.get("u_offset", 0), initial)[0] + values.get("y_offset", 0)


@pytest.mark.parametrize("seed", range(16))
def test_any_order_with_and_without_noise(seed):
    generator, order, u = np.random.default_rng(seed), 1 + seed % 8, prbs(2000, seed)
    a, b = random_plant(generator, order, 0.97)
    x = states(a, b, u, generator.normal(size=order))
    exact = _identify(u, x[0], order)
    assert error(exact, a, b) < 1e-8
    assert exact.estimate == pytest.approx(x, abs=1e-7)
    assert (exact.warnings, exact.input_offset, exact.output_offset) == ((), 0, 0)
    noise = generator.normal(0, 0.02 * x[0].std(), u.size)
    found = _identify(u, x[0] + noise, order)
    # The least output error is no more than the true plant's.
    assert np.linalg.norm(found.y - _replayed(found)) < np.linalg.norm(noise)


def test_the_result_is_the_least_output_error():
    u, y = noisy_log(1000, 0)
    best = least_squares(
        lambda p: lfilter([0, *p[2:4]], [1, *-p[:2]], u, zi=p[4:6])[0] + p[6] - y, [*A, *B, 0, 0, 0], xtol=1e-14
    )
    found = _identify(u, y)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / (1000 - 7))[:4]
    assert (np.abs(np.append(found.a, found.b) - best.x[:4]) < 0.1 * errors).all()
    assert found.errors == pytest.approx(errors, rel=0.02)


def test_good_logs_get_honest_errors_and_no_warnings():
    results = [_identify(*noisy_log(1000, seed)) for seed in range(30)]
    scores = [(np.append(found.a, found.b) - [*A, *B]) / found.errors for found in results]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)
    assert {(found.warnings, found.output_offset) for found in results} == {((), 0)}


def test_the_first_stage_is_least_squares_across_chunks_and_gaps():
    u, y = noisy_log(40000, 1)
    y[::3] = np.nan
    rows = np.array([np.ones(u.size - 5), *(u[5 - j : u.size - j] for j in range(1, 6))]).T
    known = ~np.isnan(y[5:]) & (np.arange(5, u.size) >= 64)  # up to 64 taps are tried, on the same rows
    expected = rows @ np.linalg.lstsq(rows[known], y[5:][known], rcond=None)[0]
    assert np.abs(first_stage(u, y, 2, 5)[0][5:] - expected).max() < 1e-8


@pytest.mark.parametrize("settings", [{}, {"taps": 40}, {"filter": F}, {"taps": 0}])
def test_offsets_and_a_first_state(settings):
    u = prbs(3000)
    clean = states(A, B, u, [5, -2])[0] + 100
    found = _identify(u + 5, clean + np.random.default_rng(0).normal(0, 0.01, u.size), **settings)
    assert error(found) < 0.01
    assert found.output_offset - 100 == pytest.approx(found.input_offset - 5, abs=0.01)  # the gain is 1
    assert np.abs(_replayed(found) - clean).max() < 0.06
    assert found.estimate[0] + found.output_offset == pytest.approx(_replayed(found))
    assert found.fit == pytest.approx(1 - (found.y - _replayed(found)).std() / found.y.std(), abs=1e-4)


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize("taps", [None, 40])
def test_empty_cells_widen_the_errors_and_bias_nothing(share, taps):
    u, y = noisy_log(6000, 2)
    full = _identify(u, y, taps=taps)
    y[np.random.default_rng(0).random(y.size) < share] = np.nan
    found = _identify(u, y, taps=taps)
    assert found.errors == pytest.approx(full.errors / np.sqrt(1 - share), rel=0.2)
    assert error(found) < 3 * found.errors.max()
    assert not found.warnings


@pytest.mark.parametrize(("of_u", "of_y"), [(1, 1e-9), (1e-9, 1), (1e60, 1e-30), (1e-80, 1e-80)])
def test_units_change_nothing_else(of_u, of_y):
    u, y = noisy_log(1000, 3)
    plain, found = _identify(u, y), _identify(u * of_u, y * of_y)
    assert [*found.a, *found.b * of_u / of_y, found.fit] == pytest.approx([*plain.a, *plain.b, plain.fit])
    assert (found.taps, found.warnings) == (plain.taps, ())


@pytest.mark.parametrize("deviation", [0, 0.1])
def test_the_taps_are_the_first_stages_whichever_start_wins(deviation):
    u = prbs(3000, 1)
    found = _identify(u, states(A, B, u, [50, -20])[0] + np.random.default_rng(101).normal(0, deviation, u.size))
    assert found.method == "output error"
    assert 15 <= found.taps <= 60


@pytest.mark.parametrize(
    ("u", "order", "taps", "warning"),
    [
        (np.sin(0.3 * np.arange(2000)), 2, None, "it has 2 independent delays"),
        (1.0 * (np.arange(2000) > 100), 2, None, "hardly ever changes"),
        (prbs(2000), 2, 1, "cut after 1 tap."),
        (prbs(2000), 2, 8, "cut after 8 taps."),
        (prbs(2000), 5, None, "the order may be too high"),
    ],
)
@pytest.mark.parametrize("deviation", [0, 0.05])
def test_warnings(u, order, taps, warning, deviation):
    y = states(A, B, u)[0] + np.random.default_rng(0).normal(0, deviation, u.size)
    assert warning in " ".join(_identify(u, y, order, taps=taps).warnings)


def test_an_output_that_ignores_the_input_is_a_poor_fit():
    assert "fit is poor" in " ".join(_identify(prbs(1000), np.random.default_rng(0).normal(size=1000)).warnings)


def test_excitation_counts_wherever_it_is():
    u = np.append(np.zeros(140000), prbs(2000))
    found = _identify(u, lfilter([0, *B], [1, *-A], u) + np.random.default_rng(0).normal(0, 0.01, u.size))
    assert error(found) < 0.003
    assert not found.warnings


@pytest.mark.parametrize("a", [[1.02], [1.0], [1.5, -0.5], [1.51, -0.505]])
@pytest.mark.parametrize("offsets", [(0, 0), (3, 50)])
@pytest.mark.parametrize("deviation", [0, 0.02])
def test_plants_that_integrate_or_are_unstable(a, offsets, deviation):
    b, u = [1, 0.5][: len(a)], prbs(300, 2)
    clean = states(a, b, u)[0] + offsets[1]
    found = _identify(u + offsets[0], clean + np.random.default_rng(0).normal(0, deviation, u.size), len(a))
    assert "unstable" in " ".join(found.warnings)
    assert error(found, a, b) < 1e-8 + deviation
    assert np.abs(found.estimate[0] + found.output_offset - clean).max() < 1e-7 + 5 * deviation
    assert abs(found.output_offset - clean.mean()) < 4 * clean.std() or not found.output_offset
    if not deviation:
        assert _replayed(found) == pytest.approx(clean, abs=1e-5)


@pytest.mark.parametrize(
    ("u", "y", "settings", "message"),
    [
        (prbs(10), prbs(10, 1), {}, "at least 16 readings"),
        (np.ones(50), prbs(50), {}, "u never changes"),
        (prbs(50), 1e200 * prbs(50, 1), {}, "Rescale"),
        (prbs(50), prbs(50, 1), {"output": "u"}, "Name two columns"),
        (prbs(50), prbs(50, 1), {"taps": 0.0}, "whole number"),
    ],
)
def test_what_cannot_be_fitted_is_explained(u, y, settings, message):
    with pytest.raises(symobs.InputError, match=message):
        _identify(u, y, **settings)


@pytest.mark.parametrize("offset", [0, 100])
def test_the_command_writes_a_model_that_the_others_accept(offset, tmp_path, capsys):
    u, y = noisy_log(1000, 0)
    log, written, table = (str(tmp_path / name) for name in ("log.csv", "found.sys", "states.csv"))
    np.savetxt(log, np.c_[np.arange(1000) / 100, u, y + offset], delimiter=",", header="t,volts,speed", comments="")
    command = ["identify", log, "--order", "2", "--input", "volts", "--output", "speed"]
    assert main([*command, "-o", written, "--csv", table, "--json"]) == 0
    record, found = json.loads(capsys.readouterr().out), _identify(u, y + offset)
    assert record["a"] + record["b"] == pytest.approx([*found.a, *found.b])
    assert (record["sample_time"], record["taps"], record["warnings"]) == (0.01, found.taps, [])
    assert record["model"] == (tmp_path / "found.sys").read_text(encoding="utf-8")
    assert f"sigma = {found.noise:.3g}\n" in record["model"]
    assert "R = [sigma^2]" in record["model"]
    assert pytest.approx(found.estimate) == np.loadtxt(table, delimiter=",", skiprows=1)[:, 3:].T
    assert main(["check", written]) == main(["design", written]) == 0
    assert "identified: observable" in capsys.readouterr().out
    assert main(["estimate", written, log, "--poles", "0.7,0.8", "--json"]) == 0
    last = json.loads(capsys.readouterr().out)["final_estimate"]
    assert list(last.values()) == pytest.approx(found.estimate[:, -1], abs=0.05)
    assert main([*command, "--taps", "4", "--filter", "1.49,-0.9"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "in two stages, with 4 taps and the filter (1.49, -0.9)" in shown
    assert "Warning: Too few taps" in shown

import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg

import symobs
from tests.support import example, floats, model

PLANT = "A = [0 1; -2 -0.5]|B = [0; 1]|C = [1 0; 1 1]|D = [1; 0]|G = [0.5; 1]|Q = 2|R = [1 0.2; 0.2 0.5]|N = [0.6 0]"


def test_a_seed_fixes_the_noise():
    observer = symobs.design(example("ko-hong"), "kalman")
    first, again, other = (symobs.simulate(observer, t_end=1, seed=seed) for seed in (3, 3, 4))
    assert np.array_equal(first.estimate, again.estimate)
    assert not np.allclose(first.estimate, other.estimate)
    assert (first.seed, symobs.simulate(observer, t_end=1).seed) == (3, None)


@pytest.mark.parametrize("step", [0.01, 0.001])
def test_the_noise_is_scaled_for_the_step(step):
    """A random walk has the variance Q t, and a sensor that is averaged over Δt has R / Δt."""
    run = symobs.simulate(model("A = 0|C = 0|Q = 3|R = 2"), times=np.linspace(0, 200, 4001), seed=0, noise_step=step)
    assert np.diff(run.x[0]).var() == pytest.approx(3 * 0.05, rel=0.08)
    assert run.y.var() == pytest.approx(2 / 0.05, rel=0.08)


def test_one_kind_of_noise_can_be_chosen():
    system = model("discrete|A = 0|C = 0|Q = 4|R = 9|initial x1 = 0")
    process, measurement = (symobs.simulate(system, t_end=5000, noise=kind) for kind in ("process", "measurement"))
    assert (process.x.std(), process.y.std()) == pytest.approx((2, 0), rel=0.05)
    assert (measurement.x.std(), measurement.y.std()) == pytest.approx((0, 3), rel=0.05)


@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("P0 = diag(4, 0.1)", {}),
        ("signal u1 = sin(t)", {}),
        ("P0 = diag(4, 0.1)", {"discretise": 0.1}),
        ("signal u1 = sin(t)", {"discretise": 0.1}),
    ],
)
def test_the_sample_covariance_agrees_with_p(extra, options):
    observer = symobs.design(model(f"{PLANT}|{extra}"), "kalman", **options)
    found = symobs.monte_carlo(observer, 1500, times=[0, 0.1, 0.5, 2], noise_step=0.02)
    assert found.agrees
    scales = np.sqrt(np.einsum("iik,jjk->ijk", found.predicted, found.predicted))
    assert np.abs((found.covariance - found.predicted) / scales).max() < 4 * np.sqrt(2 / 1500)


def test_noise_that_depends_on_time():
    observer = symobs.design(model("A = -1|C = 1|Q = 1 + 20t^2|R = exp(-t)"), "kalman")
    assert symobs.monte_carlo(observer, 1000, times=[0.5, 2], noise_step=0.01).agrees


def test_a_filter_for_the_wrong_noise_does_not_agree():
    observer = symobs.design(model("discrete|A = 0.9|C = 1|Q = 1|R = 1"), "kalman")
    noisier = dataclasses.replace(observer.plant, noise={"Q": 1, "R": 2})
    assert symobs.monte_carlo(dataclasses.replace(observer, plant=noisier), 1000).agrees is False


def test_another_gain_has_the_covariance_of_its_lyapunov_equation():
    observer = symobs.design(example("ko-hong"), "luenberger", [-5, -6])
    gain, closed = floats(observer.gain), floats(observer.error_matrix)
    truth = scipy.linalg.solve_continuous_lyapunov(closed, -np.diag([4, 0]) - gain @ gain.T / 4)
    found = symobs.monte_carlo(observer, 1500, times=[3], noise_step=0.01)
    assert found.agrees is None
    assert found.covariance[:, :, 0] == pytest.approx(truth, rel=0.12)


def test_the_plot_has_the_band(tmp_path):
    run = symobs.simulate(symobs.design(example("ko-hong"), "kalman"), seed=0)
    sigma = np.sqrt(run.covariance[0, 0])
    band = symobs.plot(run).axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((-3 * sigma.max(), 3 * sigma.max()))
    assert np.mean(np.abs(run.estimate - run.x)[0] < 3 * sigma) > 0.97


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        ("A = -1|C = 1", {"noise": True}, "no Q or R"),
        ("A = -1|C = 1|R = 1", {"noise": 0.1}, "Q and R set its size"),
        ("A = -1|C = 1|R = 1", {"seed": -1}, "whole number"),
        ("A = -1|C = 1|R = 1", {"noise_step": 1e-12}, "Shorten it"),
        ("discrete every 0.3|A = 1", {"times": [0, 0.5]}, "multiples of its sample time"),
    ],
)
def test_bad_requests(text, arguments, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.simulate(model(text), **arguments)


def test_a_discrete_run_says_why_it_ends():
    assert symobs.simulate(model("x[k+1] = x^2|initial x = 2"), t_end=100).status == "blow-up"
    run = symobs.simulate(model("x[k+1] = sqrt(x) - 1|initial x = 4"))
    assert (run.status, run.x[0].tolist()) == ("singular", [4, 1, 0, -1])
    assert symobs.simulate(model("x[k+1] = -1/x|initial x = 2"), times=[1, 4]).x.tolist() == [[-0.5, 2]]


def test_a_large_linear_system_follows_its_exponential():
    a = np.random.default_rng(0).normal(size=(30, 30)).round(2) - 6 * np.eye(30)
    run = symobs.simulate(symobs.parse(f"A = {a.tolist()}\ninitial x1 = 1"), times=[1], rtol=1e-11, atol=1e-13)
    assert run.x[:, 0] == pytest.approx(scipy.linalg.expm(a)[:, 0], abs=1e-11)


@pytest.mark.parametrize(
    "text", ["A = 0|C = 1|R = 1e-5 + (t - 0.6)^2", "A = 4|C = 1|R = 1", "A = -1|C = 1|R = 1|N = 1"]
)
def test_a_right_filter_agrees_where_it_is_fast_for_a_moment_or_lost_in_rounding(text):
    assert symobs.monte_carlo(symobs.design(model(f"{text}|Q = 1"), "kalman"), 200).agrees


@pytest.mark.parametrize(
    ("text", "end", "variance", "share"),
    [
        # The density is exp(−100 |v|³/3).
        ("v' = -100*v*abs(v)|Q = 2|initial v = 1", 1000, 0.03 ** (2 / 3) / math.gamma(1 / 3), 0.04),
        # The density is exp(−|v|).
        ("v' = -0.5*sign(v)|Q = 1|initial v = 0", 8000, 2, 0.2),
    ],
    ids=["drag", "friction"],
)
def test_the_noise_step_suits_the_noisy_run(text, end, variance, share):
    run = symobs.simulate(model(text), times=np.linspace(0, end, 20001), seed=2)
    assert run.x[0, 100:].var() == pytest.approx(variance, rel=share)
    assert not any(note.startswith("Warning") for note in run.notes)


def test_a_noise_step_that_is_too_long_for_a_jump_is_noted():
    run = symobs.simulate(model("v' = -0.5*sign(v)|Q = 1e-8|initial v = 0"), seed=1)
    assert run.status == "completed" and any("may have too little effect" in note for note in run.notes)

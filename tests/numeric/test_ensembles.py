import tracemalloc

import numpy as np
import pytest
import scipy.stats

import symobs
from symobs.limits import listening
from symobs.solvers import ensembles
from symobs.solvers.integration import taylor_plan
from tests.support import example, model

NOISY = "A = [0 1; -2 -0.5]|C = [1 0]|Q = eye(2)|R = 0.1|P0 = eye(2)"
# The observer is told of no change, and does not correct: its error is exp(−t) − x0 exp(−a t).
DECAY = "params a = 1, b = a|x' = -b*x|output y = x|initial x = 1|estimate x = 1"


def _same(left, right):
    return all(
        np.array_equal(getattr(left, name), getattr(right, name)) for name in ("mean", "covariance", "predicted")
    )


@pytest.mark.parametrize("options", [{}, {"discretise": 0.1}], ids=str)
def test_the_workers_do_not_change_the_numbers(options):
    observer = symobs.design(model(NOISY), "kalman", **options)
    one, two, five, other = (
        symobs.monte_carlo(observer, 300, 2, seed=seed, workers=workers)
        for workers, seed in ((1, 3), (2, 3), (5, 3), (2, 4))
    )
    assert _same(one, two)
    assert _same(one, five)
    assert not np.array_equal(one.mean, other.mean)


def test_a_dask_cluster_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    observer, options = symobs.design(model(NOISY), "kalman"), {"seed": 3, "vary": {"x1": (0, 1)}}
    place = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**place) as cluster, distributed.Client(cluster) as client:
        found = symobs.monte_carlo(observer, 300, 2, client=client, time_limit=120, **options)
    assert _same(found, symobs.monte_carlo(observer, 300, 2, **options))


def test_parameters_and_initial_states_vary():
    observer, generator = symobs.design(model(DECAY), gain=0), np.random.default_rng(0)
    a, x = generator.uniform(0.5, 2, 200), generator.normal(size=200)
    found = symobs.monte_carlo(observer, 200, 3, vary={"a": a, "x": x}, rtol=1e-10)
    errors = np.exp(-found.t) - x[:, None] * np.exp(-a[:, None] * found.t)
    assert found.mean[0] == pytest.approx(errors.mean(axis=0), abs=1e-9)
    assert found.covariance[0, 0] == pytest.approx(errors.var(axis=0, ddof=1), abs=1e-9)


@pytest.mark.parametrize(("spread", "variance"), [((0, 2), 1 / 3), (scipy.stats.norm(1, 3), 9)])
def test_ranges_and_distributions(spread, variance):
    found = symobs.monte_carlo(symobs.design(model(DECAY), gain=0), 4000, times=[0, 1], vary={"x": spread})
    assert found.covariance[0, 0] == pytest.approx(variance * np.exp([0, -2]), rel=0.08)


def test_a_stiff_plant_and_a_sampled_one_run_one_by_one():
    found = symobs.monte_carlo(symobs.design(model(DECAY), gain=0), 4, times=[1], vary={"a": (1e7, 2e7)})
    assert found.mean[0] == pytest.approx([np.exp(-1)], rel=1e-5)
    observer = symobs.design(example("choe-1"))
    state = observer.plant.states[0].name
    each = [symobs.simulate(observer, times=[3], initial={state: value}) for value in (1, 2, 4)]
    found = symobs.monte_carlo(observer, 3, times=[3], vary={state: [1, 2, 4]}, noise=False)
    assert found.mean == pytest.approx(np.mean([run.estimate - run.x for run in each], axis=0), abs=1e-5)


def test_many_runs_keep_their_statistics_alone_and_show_progress():
    observer, heard = symobs.design(model(NOISY), "kalman", discretise=0.1), []
    symobs.monte_carlo(observer, 2, 10)
    tracemalloc.start()
    with listening(heard.append):
        found = symobs.monte_carlo(observer, 10_000, 10, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.agrees
    assert peak < 10_000 * found.t.size * 8 * 2  # the errors alone would take that
    assert sum("of 10000" in message for message in heard) > 10


def test_a_run_that_ends_early_is_named():
    observer = symobs.design(model("params a = 0|x' = a*x^2|output y = x|initial x = 1"))
    with pytest.raises(symobs.UndecidedError, match=r"Run 3 ended early, with a = 1.*blows up"):
        symobs.monte_carlo(observer, 3, 2, vary={"a": [0, -1, 1]})


def test_the_time_limit_stops_all_workers():
    with pytest.raises(symobs.TimeLimitError, match="simulating run"):
        symobs.monte_carlo(symobs.design(model(NOISY), "kalman"), 10**7, time_limit=3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vary": {"k": (0, 1)}}, "'k'"),
        ({"vary": {"a": 3}}, "pair"),
        ({"vary": {"a": [1, 2, 3]}}, "10 numbers"),
        ({"noise": False}, "all runs are the same"),
        ({"workers": 0}, "whole number"),
        ({"client": "elsewhere"}, "Client"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.monte_carlo(symobs.design(model(DECAY)), 10, **options)


@pytest.mark.parametrize("vary", [{"a": [2.3, 5.1, 7.7]}, {}], ids=str)
def test_each_run_meets_its_pulse(vary):
    text = "params a = 1, k = 0|x' = k*exp(-1e6*(t - a)^2)|output y = x|initial x = 0|estimate x = 0"
    found = symobs.monte_carlo(symobs.design(model(text), gain=0), 3, 100, vary=vary | {"k": [1, 2, 3]})
    assert found.mean[0, -1] == pytest.approx(-2e-3 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "value", "error"),
    [
        ("x' = -x|initial x = b", 3, -2 / np.e),
        ("x' = -1e-20*x/a|initial x = 1", 1e-20, 1 - 1 / np.e),
        ("inputs u|x' = a*u|signal u = b|initial x = 1", 3, 3 - 9),
    ],
    ids=["initial state", "far below its usual value", "signal"],
)
def test_a_parameter_varies_wherever_it_stands(text, value, error):
    observer = symobs.design(model(f"params a = 1, b = a|{text}|output y = x|estimate x = 1"), gain=0)
    found = symobs.monte_carlo(observer, 3, times=[1], vary={"a": [value] * 3})
    assert found.mean[0, 0] == pytest.approx(error, rel=1e-5)


def test_the_noise_is_fine_enough_for_the_fastest_run():
    observer = symobs.design(model("params a = 1|x' = -a*x|output y = x|Q = 1|initial x = 0|estimate x = 0"), gain=0)
    found = symobs.monte_carlo(observer, 400, times=[1], vary={"a": [3000] * 400}, noise="process")
    assert found.covariance[0, 0, 0] == pytest.approx(1 / 6000, rel=0.2)


@pytest.mark.parametrize(("line", "words"), [("assume b > 0", "Run 2 breaks"), ("Q = b^2", "noise depends on b")])
def test_values_that_a_run_cannot_take(line, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.monte_carlo(symobs.design(model(f"{DECAY}|{line}"), gain=0), 3, vary={"a": [1, -1, 2]})


@pytest.mark.parametrize("options", [{"vary": {"x1": (0, 3), "g": (5, 15)}, "noise": False}, {"noise_step": 0.02}])
def test_the_lanes_do_not_change_the_numbers(options, monkeypatch):
    text = "params g = 9.81|x1' = x2|x2' = -g*sin(x1) + cbrt(5 + x1)/9|output y = x1|Q = eye(2)|R = 0.1|P0 = eye(2)"
    observer, found, used = symobs.design(model(text + "|initial x1 = 1"), "ekf"), [], []
    monkeypatch.setattr(ensembles, "taylor_plan", lambda *given: used.append(given[-1]) or taylor_plan(*given))
    for lanes, wish in ((8, "always"), (2, "always"), (1, "never")):
        monkeypatch.setattr(ensembles, "LANES", lanes)
        monkeypatch.setenv("SYMOBS_COMPILE", wish)
        found.append(symobs.monte_carlo(observer, 35, times=[0.1, 0.2], seed=4, **options))
    assert set(used) == {8, 2, 1}
    for other in found[1:]:
        assert np.array_equal(other.covariance, found[0].covariance)
        assert np.array_equal(other.mean, found[0].mean)


def test_each_lane_is_the_run_that_simulate_gives():
    system = model("x1' = x2|x2' = -x1 - x1^3|output y = x1|initial x1 = 1|estimate x1 = 0, x2 = 0")
    observer, starts = symobs.design(system), np.geomspace(0.01, 30, 200)
    found = symobs.monte_carlo(observer, 200, times=[0.3, 1], vary={"x1": starts}, rtol=1e-8)
    errors = np.array([symobs.simulate(observer, times=[0.3, 1], initial={"x1": x}).error for x in starts])
    assert found.mean == pytest.approx(errors.mean(axis=0), rel=1e-12)
    assert found.covariance[:, :, 1] == pytest.approx(np.cov(errors[:, :, 1].T), rel=1e-10)

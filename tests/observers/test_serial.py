"""The serial-sampling observer, against scipy's exponential, integrator and Riccati solver."""

import functools
import re
import runpy

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import block_diag, expm, solve_discrete_are, sqrtm

import symobs
from tests.support import ROOT, example, floats, model

PAPER_GAINS = "[1.9547 1.5933 -0.5676; -0.7527 0.0236 -1.0516; 0.0740 0.1584 -0.8106; -0.8735 -0.8979 -0.3910]"
SPRING = "A = [0 1; -1 0]|B = [0; 1]|C = [1 0; 0 1]|"
MASS = "A = [0 1; 0 0]|B = [0; 1]|C = [1 0; 0 1]|"
# An unstable plant with feedthrough.
A, B = np.array([[0, 1, 0], [-2, 0.2, 1], [1, 0, -1]]), np.array([[0], [1], [0.5]])
C, D = np.array([[1.0, 0, 0], [0, 1, 1], [0, 0, 1]]), np.array([[0], [0.5], [0]])
PLANT = (
    "A = [0 1 0; -2 0.2 1; 1 0 -1]|B = [0; 1; 0.5]|C = [1 0 0; 0 1 1; 0 0 1]|D = [0; 0.5; 0]|"
    "initial x1 = 1, x2 = -1, x3 = 2|"
)
POLES, COST = "|poles 0.1, 0.2, -0.1", "|cost states diag(3, 1, 2) inputs 0.5"
X0, QC, RC = np.array([1.0, -1, 2]), np.diag([3.0, 1, 2]), np.array([[0.5]])
# Each step's length, delay and outputs.
TIMINGS = {
    "sample (y3), (y2, y1) every 0.5 delay 0.2": [(0.5, 0.2, [2]), (0.5, 0.2, [1, 0])],
    "sample (y2) at 0.1, (y3) at 0.2, (y1) at 0.9 frame 1.2": [(0.2, 0.1, [1]), (0.7, 0, [2]), (0.3, 0, [0])],
}
EVEN, UNEVEN = TIMINGS


@functools.cache
def designed(text, **options):
    return symobs.design(model(text), **options)


def held(a, b, time):
    whole = expm(np.block([[a, b], [np.zeros((b.shape[1], sum(b.shape)))]]) * time)
    return whole[: len(a), : len(a)], whole[: len(a), len(a) :]


def steps_of(timing):
    for length, delay, rows in TIMINGS[timing]:
        early, pushed = held(A, B, delay)
        yield *held(A, B, length), C[rows] @ early, C[rows] @ pushed + D[rows]


def product(matrices):
    return functools.reduce(lambda total, step: step @ total, matrices)


def frame_polynomial(a, c, timing, gains):
    steps = (
        expm(a * length) + floats(h) @ c[rows] @ expm(a * delay)
        for (length, delay, rows), h in zip(timing, gains, strict=True)
    )
    return np.poly(product(steps))


def assert_places(observer, poles, point=()):
    """From the continuous matrices and the times of the readings alone."""
    system, point = observer.plant, {sp.Symbol(name): value for name, value in dict(point).items()}
    point = {symbol: point[sp.Symbol(symbol.name)] for symbol in system.parameters}
    a, c = (floats(sp.Matrix(rows).jacobian(system.states).subs(point)) for rows in (system.f, system.h))
    starts = [float(time.subs(point)) for time in (*observer.sampled.starts, system.sampling.frame)]
    timing = [
        (starts[i + 1] - starts[i], float(time.subs(point)) - starts[i], [system.outputs.index(y) for y in group])
        for i, (time, group) in enumerate(zip(system.sampling.times, system.sampling.groups, strict=True))
    ]
    assert all(0 <= delay < length for length, delay, _ in timing)
    found = frame_polynomial(a, c, timing, [gain.subs(point) for gain in observer.gains])
    assert_allclose(found, np.poly(poles), atol=1e-7)


def test_the_sampled_model_of_the_first_example():
    sampled = symobs.sampled_model(example("choe-1"))
    a = [[0.8776, -0.4794, 0, 0], [0.4794, 0.8776, 0, 0], [0, 0, -0.2326, -1.1416], [0, 0, 0.2283, -0.4610]]
    c = [[0.3894, 0.9211, 0, 0], [-0.3894, -0.9211, 0.3030, -0.2667], [0.9211, -0.3894, 0.0363, -1.5149]]
    assert sampled.is_exact
    assert_allclose(floats(sampled.A[0]), a, atol=5e-5)
    assert_allclose(floats(sp.Matrix.vstack(*sampled.c)), c, atol=5e-5)
    step, first, second = map(floats, (sampled.A[0], *sampled.c))
    assert_allclose(floats(sampled.lifted_A), step @ step, atol=1e-14)
    assert_allclose(floats(sampled.lifted_C), np.vstack([first, second @ step]), atol=1e-14)


@pytest.mark.parametrize("timing", TIMINGS)
def test_a_sampled_model_without_a_closed_form(timing):
    sampled = designed(PLANT + timing + POLES).sampled
    assert not sampled.is_exact
    for i, truth in enumerate(steps_of(timing)):
        for found, wanted in zip((sampled.A, sampled.B, sampled.c, sampled.d), truth, strict=True):
            assert_allclose(floats(found[i]), wanted, atol=1e-13)


def test_the_period_and_the_delay_may_be_symbols():
    observer = designed("params T, tau|" + SPRING + "sample (y1), (y2) every T delay tau|poles 0.1, 0.2")
    period, delay = sorted(observer.plant.parameters, key=str)
    assert observer.sampled.B[0] == sp.Matrix([1 - sp.cos(period), sp.sin(period)])
    assert observer.sampled.c[1] == sp.Matrix([[-sp.sin(delay), sp.cos(delay)]])
    assert observer.sampled.d[0] == sp.Matrix([1 - sp.cos(delay)])
    assert_places(observer, [0.1, 0.2], {"T": 0.7, "tau": 0.3})


def test_the_papers_gains_and_their_misprint():
    found = np.sort_complex(symobs.design(example("choe-1"), gain=PAPER_GAINS).achieved_poles)
    assert_allclose(found, [-0.05, 0.05, 0.1 - 0.1j, 0.1 + 0.1j], atol=2e-4)
    printed = symobs.design(example("choe-1"), gain=PAPER_GAINS.replace("-0.8979", "-8.8979"))
    assert round(abs(printed.achieved_poles[0]), 2) == 14.66
    assert "will not converge" in printed.notes[0]
    with pytest.raises(symobs.InputError, match="must be 4×3"):
        symobs.design(example("choe-1"), gain="[1; 2; 3; 4]")


def test_the_second_example():
    observer = symobs.design(example("choe-2"))
    row = [-7.6637, -48.4152, -93.2264, -25.8598, -18.6992, -21.6685, -8.8341, -6.7005]
    a, b, f = floats(observer.sampled.A[0]), floats(observer.sampled.B[0]), observer.feedback[0]
    assert_allclose(f[0], row, atol=5e-5)
    assert round(np.abs(np.linalg.eigvals(a - b @ f)).max(), 6) == 0.980846
    assert_places(observer, [complex(pole) for pole in observer.plant.poles])
    assert "a multiple of about 0.069758. Observability is kept at all of the first 8" in str(observer.sampled)


@pytest.mark.parametrize(
    ("a", "c", "groups", "shares"),
    [
        ("[0 -0.5 0 0; 0.5 0 0 0; 0 0 0 -5; 0 0 1 -1]", "[0 1 0 0; 0 -1 0 1; 1 0 1 0]", [[0, 1], [2]], [0, 0.5]),
        ("[0 1 0 0; -1 0 0 0; 0 0 0 3; 0 0 -3 0]", "[1 0 1 0; 0 1 0 0]", [[1], [0], [1]], [0, 0.25, 0.5]),
        ("[0 1 0; -1 0 0; 0 0 0]", "[1 0 1; 0 1 1]", [[0], [1]], [0, 0.25]),
    ],
)
def test_the_periods_that_lose_observability_are_those_where_the_rank_falls(a, c, groups, shares):
    names = [", ".join(f"y{row + 1}" for row in rows) for rows in groups]
    times = ", ".join(f"({name}) at {share}" for name, share in zip(names, shares, strict=True))
    system = model(f"A = {a}|C = {c}|sample {times} frame 1")
    a, c = (floats(sp.Matrix(rows).jacobian(system.states)) for rows in (system.f, system.h))
    periods = symobs.sampled_model(system).critical_periods
    for item in periods:
        frame = float(item.period) * len(groups)
        # Without the decay, which changes no rank but would hide it in floats.
        shift = a + np.diag([0, 0, 0.5, 0.5]) if a[-1, -1] else a
        rows = [c[g] @ expm(shift * frame * (k + s)) for k in range(4) for g, s in zip(groups, shares, strict=True)]
        assert item.loses == (np.linalg.matrix_rank(np.vstack(rows), tol=1e-8) < len(a))
    assert {item.loses for item in periods} == {True, False}


def test_a_fast_mode_does_not_hide_the_periods_of_a_slow_one():
    text = "A = [0 1 0 0; -1 0 0 0; 0 0 -1 100; 0 0 -100 -1]|C = [1 0 0 0; 0 0 1 0; 0 0 0 1]|"
    sampled = symobs.sampled_model(model(text + "sample (y1, y2, y3) every 1"))
    assert [item.period for item in sampled.critical_periods if item.loses] == [k * sp.pi for k in range(1, 9)]
    assert "a multiple of pi/100 or pi" in str(sampled)
    assert "lost at pi, 2*pi, 3*pi and 5 others." in str(sampled)


def test_a_period_that_loses_observability_is_refused_and_one_near_it_is_noted():
    with pytest.raises(symobs.DesignError, match="loses observability"):
        designed(SPRING + "sample (y1), (y2) every pi/2")
    for noise in ("Q = eye(2)|R = eye(2)", "Q = eye(2)|R = eye(2)|P0 = eye(2)"):
        with pytest.raises(symobs.DesignError, match="loses observability"):
            designed(f"{SPRING}sample (y1), (y2) every pi/2|{noise}")
    assert "within 0.1 %" in designed(SPRING + "sample (y1), (y2) every 1.571").notes[0]


def test_kalman_gains_can_do_without_a_lost_mode_that_decays():
    observer = designed("A = [-1 1; -1 -1]|C = [1 0]|sample (y1) every pi|Q = eye(2)|R = 1")
    spread = (1 - np.exp(-2 * np.pi)) / 2 * np.eye(2)
    truth = solve_discrete_are(-np.exp(-np.pi) * np.eye(2), np.array([[1.0], [0]]), spread, 1)
    assert_allclose(observer.covariances[0], truth, atol=1e-12)
    assert "loses observability" in observer.notes[0]


@pytest.mark.parametrize(
    ("text", "poles"),
    [
        (SPRING + "sample (y1), (y2) every pi", [0.1, 0.2]),
        (SPRING + "sample (y1), (y1) every 1", [0.5, 0.5]),
        (MASS + "sample (y2), (y1), (y2) every 1", [0, 0]),
        (PLANT + UNEVEN, [0, 0, 0]),
        ("A = [0 1e9; -1e-9 0]|C = [1 0; 0 1]|sample (y1, y2) every pi", [0.1, 0.2]),
        ("A = [0 1 0; 0 0 1; 0 0 0]|C = [1 0 0]|sample (y1), (y1) every 1e-6", [0.1, 0.2, 0.3]),
    ],
)
def test_awkward_placements(text, poles):
    assert_places(symobs.design(model(text), poles=poles), poles)


def test_a_singular_back_substitution_is_recovered_from():
    observer = designed(MASS + "sample (y1), (y2) every 1|poles 0, 0")
    last_step = floats(observer.sampled.A[1] + observer.gains[1] * observer.sampled.c[1])
    assert abs(np.linalg.det(last_step)) < 1e-12
    assert_places(observer, [0, 0])
    in_symbols = designed("params T, tau|" + MASS + "sample (y1), (y2) every T delay tau|poles 0, 0")
    assert_places(in_symbols, [0, 0], {"T": 0.7, "tau": 0.3})


def test_the_first_group_alone_can_place_the_poles(monkeypatch):
    monkeypatch.setattr("symobs.methods.serial.gains._by_lifted_pair", lambda *_: iter(()))
    observer = symobs.design(model(PLANT + UNEVEN + POLES))
    assert_places(observer, [0.1, 0.2, -0.1])
    assert "places the frame poles" in symobs.derive(observer)


def test_modes_that_no_gain_moves():
    partly = designed("A = [-1 0; 0 -2]|C = [1 0; 2 0]|sample (y1), (y2) every 1|poles 0.001")
    assert_places(partly, [0.001, np.exp(-4)])
    assert partly.guarantee.endswith("the poles 0.001 and about 0.0183156.")
    assert_places(designed("A = [-1 0; 0 -2]|C = [0 0]|sample (y1) every 1"), np.exp([-1, -2]))
    with pytest.raises(symobs.DesignError, match="dies out within a frame"):
        symobs.design(model("A = [-1 0; 0 -200]|C = [1 0; 0 1]|sample (y1), (y2) every 1|poles 0.1, 0.2"), "serial")


@pytest.mark.parametrize("seed", range(8))
def test_random_plants_get_their_poles(seed):
    generator = np.random.default_rng(seed)
    size, outputs = generator.integers(3, 7), generator.integers(2, 6)
    a, c = (np.round(generator.normal(size=(rows, size)), 2) for rows in (size, outputs))
    groups = np.array_split(generator.permutation(outputs), generator.integers(1, outputs + 1))
    times = np.sort(generator.choice(10, len(groups), replace=False)) / 10
    readings = (f"({', '.join(f'y{i + 1}' for i in g)}) at {time}" for g, time in zip(groups, times, strict=True))
    a, c = ("; ".join(" ".join(map(str, row)) for row in matrix) for matrix in (a, c))
    poles = [0.2 + 0.1j, 0.2 - 0.1j, *np.round(generator.uniform(-0.6, 0.6, size - 2), 1)] if seed % 3 else [0] * size
    system = model(f"A = [{a}]|C = [{c}]|sample {', '.join(readings)} frame 1")
    assert_places(symobs.design(system, poles=poles), poles)


NOISE = "|Q = diag(0.1, 0.4, 0.2)|R = [0.02 0.01 0; 0.01 0.05 0; 0 0 0.03]"
Q, R = np.diag([0.1, 0.4, 0.2]), np.array([[0.02, 0.01, 0], [0.01, 0.05, 0], [0, 0, 0.03]])


@pytest.mark.parametrize("timing", TIMINGS)
def test_the_kalman_gains_are_the_limit_of_the_ordinary_filter(timing):
    @functools.cache
    def flow(time):
        return expm(A * time), quad_vec(lambda s: expm(A * s) @ Q @ expm(A * s).T, 0, time)[0]

    observer, p, found = designed(PLANT + timing + NOISE), np.eye(3), []
    for length, delay, rows in TIMINGS[timing] * 100:
        (early, first), (late, second), before = flow(delay), flow(length - delay), p
        p = early @ p @ early.T + first
        gain = p @ C[rows].T @ np.linalg.inv(C[rows] @ p @ C[rows].T + R[np.ix_(rows, rows)])
        p = late @ (p - gain @ C[rows] @ p) @ late.T + second
        found.append((before, -late @ gain))
    for i, (covariance, gain) in enumerate(found[-len(observer.gains) :]):
        assert_allclose(observer.covariances[i], covariance, atol=1e-9)
        assert_allclose(observer.gains_values[i], gain, atol=1e-9)


def test_the_kalman_covariance_is_that_of_noisy_runs():
    observer = designed(PLANT + EVEN + NOISE + COST)
    runs = [symobs.simulate(observer, times=np.arange(20, 620) / 2, seed=seed) for seed in range(3)]
    errors = np.hstack([run.estimate - run.x for run in runs])
    for i, covariance in enumerate(observer.covariances):
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), errors[:, i::2])
        # Four standard errors of a variance from 900 samples.
        assert_allclose(whitened @ whitened.T / 900, np.eye(3), atol=4 * np.sqrt(2 / 900))


@functools.cache
def lq_solution(timing, kind):
    """By going backwards in time, with a continuous cost integrated over each step."""
    weights, p, found = block_diag(QC, RC), np.zeros((3, 3)), []

    def rate(s):
        moved = np.vstack([np.hstack(held(A, B, s)), [0, 0, 0, 1]])
        return moved.T @ weights @ moved

    stages = [
        (np.hstack(held(A, B, length)), quad_vec(rate, 0, length)[0] if kind == "continuous" else weights)
        for length, _, _ in TIMINGS[timing]
    ]
    for step, cost in stages[::-1] * 200:
        whole = cost + step.T @ p @ step
        found.insert(0, np.linalg.solve(whole[3:, 3:], whole[3:, :3]))
        p = whole[:3, :3] - whole[:3, 3:] @ found[0]
        p = (p + p.T) / 2
    return found[: len(stages)], p


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_feedback_and_the_separation_of_the_poles(timing, kind):
    observer = designed(PLANT + timing + POLES + COST, feedback=kind)
    assert_allclose(observer.feedback, lq_solution(timing, kind)[0], atol=1e-9)
    loop = product(
        np.block([[a, -b @ f], [-h @ c, a - b @ f + h @ c]])
        for (a, b, c, _), f, h in zip(steps_of(timing), observer.feedback, observer.gains_values, strict=True)
    )
    assert_allclose(np.poly(loop), np.poly([0.1, 0.2, -0.1, *observer.feedback_poles]), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        (SPRING + "sample (y1, y2) every pi|cost states eye(2) inputs 1", symobs.DesignError, "held over each step"),
        (SPRING + "sample (y1) every 1|cost states eye(2) inputs 0", symobs.InputError, "weights must be"),
        (SPRING + "sample (y1) every 1", symobs.InputError, "Feedback needs"),
    ],
)
def test_feedback_that_cannot_be_had(text, error, words):
    with pytest.raises(error, match=words):
        designed(text, feedback="continuous")


def true_run(observer, timing, times, weight):
    """The plant by solve_ivp, the observer by the paper's formulas, and its start-up rule from β, γ, ζ and η."""
    x, z, start, steps = X0, np.zeros(3), 0.0, list(steps_of(timing))
    found, beta, gaps, moved, forced = [], [], [], np.eye(3), np.zeros(3)
    for k in range(4 * len(steps)):
        i = k % len(steps)
        (length, delay, rows), (a, b, c, d) = TIMINGS[timing][i], steps[i]
        u = np.sin(start) - observer.feedback[i] @ z
        rates = np.tile(B @ u, 2)
        path = solve_ivp(
            lambda _, v, push=rates: block_diag(A, A) @ v + push,
            (0, length),
            [*x, *z],
            method="DOP853",
            rtol=1e-11,
            atol=1e-12,
            dense_output=True,
        ).sol
        found += [[*path(t - start), *u] for t in times if start <= t < start + length]
        y = C[rows] @ path(delay)[:3] + D[rows] @ u
        x, z, start = path(length)[:3], a @ z + b @ u + observer.gains_values[i] @ (c @ z + d @ u - y), start + length
        if weight is not None and k < len(steps):
            beta, gaps, root = [*beta, c @ moved], [*gaps, *(y - c @ forced - d @ u)], np.linalg.inv(sqrtm(weight))
            moved, forced = a @ moved, a @ forced + b @ u
            z = moved @ root @ np.linalg.pinv(np.vstack(beta) @ root) @ gaps + forced
    return np.split(np.array(found).T, [3, 6])


@pytest.mark.parametrize("start_up", [True, False])
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_loop_between_the_samples(timing, start_up):
    options = {"feedback": "continuous"} if start_up else {"start_up": False}
    observer, times = designed(PLANT + timing + POLES + COST, **options), np.arange(0.013, 3.9, 0.07)
    run = symobs.simulate(observer, times=times, signals={"u1": "sin(t)"}, rtol=1e-11, atol=1e-12)
    truth = true_run(observer, timing, times, lq_solution(timing, "continuous")[1] if start_up else None)
    for found, wanted in zip((run.x, run.estimate, run.u), truth, strict=True):
        assert_allclose(found, wanted, atol=1e-7)


def test_the_start_up_rule_does_not_depend_on_the_sensors_units():
    text = "A = [0 1; -1 0]|C = [1e-6 0; 0 1e6]|sample (y1), (y2) every 1|initial x1 = 1, x2 = 2"
    run = symobs.simulate(designed(text, start_up=True), times=[0, 2])
    assert_allclose(run.estimate[:, 1], run.x[:, 1], atol=1e-6)


def test_a_constant_term_is_followed():
    text = "inputs u|x1' = x2 + 1|x2' = u - x1 - 2|output y1 = x1 + 3|output y2 = x2|signal u = cos(t)|poles 0, 0|"
    observer = designed(text + "sample (y2), (y1) every 0.5 delay 0.25")
    run = symobs.simulate(observer, times=np.arange(41) / 8)
    assert_allclose(run.estimate[:, 16:], run.x[:, 16:], atol=1e-6)
    assert_allclose(symobs.estimate(observer, log_of(run)).estimate, run.estimate, atol=1e-6)


def log_of(run):
    names = [name.name for name in (*run.system.inputs, *run.system.outputs)]
    return {"t": run.t.copy()} | dict(zip(names, np.vstack([run.u, run.y]), strict=True))


def sparse_log(observer, timing, times):
    """With the cells empty where an output is not read."""
    run = symobs.simulate(observer, times=times, signals={"u1": "sin(3*t)"})
    log, frame, start = log_of(run), sum(step[0] for step in TIMINGS[timing]), 0
    for length, delay, rows in TIMINGS[timing]:
        turns = (times - start - delay) / frame
        for row in rows:
            log[f"y{row + 1}"][np.abs(turns - np.round(turns)) > 1e-9] = np.nan
        start += length
    return run, log


@pytest.mark.parametrize("origin", [0, 100.37, 1.7e9 + 0.03])
@pytest.mark.parametrize("timing", TIMINGS)
def test_a_log_gives_the_simulated_estimate_whenever_its_clock_starts(timing, origin):
    observer = designed(PLANT + timing + POLES + COST, feedback="continuous")
    run, log = sparse_log(observer, timing, np.arange(60) / 10)
    found = symobs.estimate(observer, log | {"t": log["t"] + origin})
    assert_allclose(found.estimate, run.estimate, atol=1e-5)
    assert not any("not used" in note for note in found.notes)


def test_a_row_that_is_stamped_early_does_not_lend_its_input_to_the_step_before():
    observer = designed(PLANT + "sample (y3), (y2, y1) every 0.5" + POLES)
    run = symobs.simulate(observer, times=np.arange(20) / 2, signals={"u1": "sin(3*t)"})
    log = log_of(run)
    log["t"][1:-1:2] -= 0.002
    assert_allclose(symobs.estimate(observer, log).estimate[:, ::2], run.estimate[:, ::2], atol=1e-6)


def test_a_missing_reading_gives_no_correction_in_the_first_frame():
    observer = designed(PLANT + EVEN + POLES + COST, feedback="continuous")
    _, log = sparse_log(observer, EVEN, np.arange(11) / 10)
    log["y1"][7] = log["y2"][7] = np.nan
    found, (a, b) = symobs.estimate(observer, log).estimate, held(A, B, 0.5)
    assert_allclose(found[:, 10], a @ found[:, 5] + b[:, 0] * log["u1"][5], atol=1e-12)


def test_a_log_with_other_times_is_refused():
    t = np.arange(40) * 0.777
    with pytest.raises(symobs.InputError, match="few readings at the times"):
        symobs.estimate(designed(SPRING + "sample (y1), (y2) every 0.1"), {"t": t, "u1": t, "y1": t, "y2": t})


def test_a_log_needs_a_value_for_the_period():
    observer, t = designed("params T|" + MASS + "sample (y1), (y2) every T|poles 0, 0"), np.arange(6.0)
    log = {"t": t, "u1": 0 * t, "y1": t, "y2": 1 + 0 * t}
    assert_allclose(symobs.estimate(observer, log, values={"T": 1}).estimate[:, -1], [5, 1])
    with pytest.raises(symobs.InputError, match="a value for T"):
        symobs.estimate(observer, log)


def test_the_manual_states_what_the_comparison_gives():
    page = (ROOT / "docs" / "serial.md").read_text(encoding="utf-8")
    for title, rows in runpy.run_path(str(ROOT / "examples" / "choe.py"))["comparison"]().items():
        table = page.split(f"| {title} |")[1].split("\n\n")[0]
        for name, figures in rows.items():
            stated = re.findall(r"[\d.]+", table.split(f"| {name} |")[1].split("\n")[0])
            assert len(stated) == len(figures)
            for text, (kind, value) in zip(stated, figures.items(), strict=True):
                between_machines = 0.05 if kind == "spread" else 0.02
                digit, spread = 10.0 ** -len(text.partition(".")[2]), between_machines if title == "Example 2" else 1e-3
                assert abs(value - float(text)) <= digit / 2 + spread * value, (title, name)

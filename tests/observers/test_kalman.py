import random

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import sympy as sp

import symobs
from tests.support import T, example, expr, floats, linear, model, random_pair, same

KO_HONG = "A = [0 0; 1 -1]|B = [1; 0]|C = [0 1]"
P_AT_1 = [[3.218671, 1.027950], [1.027950, 0.473890]]


def test_ko_hong_in_symbols():
    observer = symobs.design(example("ko-hong"), "kalman")
    first, second = expr("sqrt(q/r)"), expr("sqrt(1 + 2*sqrt(q/r)) - 1")
    assert list(observer.gain) == [first, second]
    r = expr("r")
    assert same(list(observer.covariance), [r * first * (1 + second), r * first, r * first, r * second])
    assert list(map(str, observer.riccati)) == ["P11", "P12", "P22"]
    rates = ["q - P12**2/r", "P11 - P12 - P12*P22/r", "2*(P12 - P22) - P22**2/r"]
    assert same(list(observer.riccati.values()), rates)


def test_ko_hong_in_numbers():
    observer = symobs.design(example("ko-hong"), "kalman")
    assert observer.steady_state.covariance_values.tolist() == [[3, 1], [1, 0.5]]
    assert observer.gain_values.tolist() == [[4], [2]]
    assert floats(observer.covariance_in_time.subs(T, 1)) == pytest.approx(np.array(P_AT_1), abs=1e-6)
    assert symobs.simulate(observer, times=[1]).covariance[:, :, 0] == pytest.approx(np.array(P_AT_1), abs=1e-6)


def test_the_cross_term_and_the_noise_input():
    observer = symobs.design(model(f"{KO_HONG}|G = [1; 0]|Q = 4|R = 1/4|N = 1/2"), "kalman")
    assert list(observer.gain) == [4, sp.sqrt(5) - 1]


def test_the_discrete_filter_names_both_gains():
    observer = symobs.design(model("discrete|A = [0 1; 0 0]|C = [1 0]|Q = eye(2)|R = 1"), "kalman")
    assert observer.covariance == sp.diag(2, 1)
    assert (list(observer.filter_gain), list(observer.gain)) == ([sp.Rational(2, 3), 0], [0, 0])


def test_the_triple_integrator():
    observer = symobs.design(model("A = [0 1 0; 0 0 1; 0 0 0]|C = [1 0 0]|Q = eye(3)|R = 1"), "kalman")
    assert list(observer.gain) == [1 + sp.sqrt(2), 1 + sp.sqrt(2), 1]


def test_no_stabilising_solution_is_said():
    text = "A = 0|C = 1|Q = 0|R = 1"
    with pytest.raises(symobs.DesignError, match=r"no stabilising solution\. No process noise drives the mode at 0"):
        symobs.design(model(text), "kalman")
    observer = symobs.design(model(f"{text}|P0 = 1"), "kalman")
    assert "no stabilising solution" in observer.notes[0]
    assert observer.covariance is None
    assert observer.covariance_in_time[0] == 1 / (1 + T)


def test_the_gain_varies_with_p0_or_on_request():
    steady, varying = (symobs.design(example("ko-hong"), "kalman", steady_state=wish) for wish in (True, None))
    assert symobs.simulate(steady, t_end=1).covariance[0, 0, [0, -1]] == pytest.approx([3, 3])
    assert symobs.simulate(varying, t_end=30).covariance[0, 0, [0, -1]] == pytest.approx([1, 3])
    assert "starts at the identity" in symobs.design(model("A = 1|C = 1|Q = 1|R = 1"), steady_state=False).notes[1]


def test_other_values_need_no_new_design():
    observer = symobs.design(example("ko-hong"), "kalman", steady_state=True)
    assert symobs.simulate(observer, values={"q": 16, "r": 1}).covariance[:, :, 0] == pytest.approx(
        np.array([[12, 4], [4, 2]])
    )


def test_all_matrices_may_depend_on_time():
    text = "A = [0 1; -1 - sin(t) 0]|C = [1 t]|Q = diag(0, 1 + t^2)|R = exp(-t)|N = [0; 0.1]|P0 = diag(2, 1)"
    observer = symobs.design(model(f"{text}|initial x1 = 1"), "kalman")
    assert same(list(observer.gain), ["exp(t)*(P11 + t*P12)", "exp(t)*(P12 + t*P22 + 1/10)"])

    def rates(t, state):
        p, error = state[:4].reshape(2, 2), state[4:]
        a, c = np.array([[0, 1], [-1 - np.sin(t), 0]]), np.array([[1, t]])
        gain = (p @ c.T + [[0], [0.1]]) * np.exp(t)
        return np.append(a @ p + p @ a.T + np.diag([0, 1 + t**2]) - gain @ gain.T * np.exp(-t), (a - gain @ c) @ error)

    truth = scipy.integrate.solve_ivp(rates, (0, 2), [2, 0, 0, 1, -1, 0], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    run = symobs.simulate(observer, t_end=2, rtol=1e-11, atol=1e-13)
    assert np.append(run.covariance[:, :, -1], (run.estimate - run.x)[:, -1]) == pytest.approx(truth, abs=1e-9)


def test_the_discrete_filter_is_the_conditional_mean():
    """All samples at once, as one Gaussian vector."""
    a, c, g, q, r, n = (np.array(m) for m in ([[0.9, 1], [-0.2, 0.7]], [[1, 0.5]], [[1], [2]], [[1]], [[2]], [[0.8]]))
    text = "discrete|A = [0.9 1; -0.2 0.7]|B = [0; 1]|C = [1 0.5]|D = 3|G = [1; 2]|Q = 1|R = 2|N = 0.8|P0 = diag(3, 1)"
    run = symobs.simulate(symobs.design(model(text), "kalman"), t_end=5, seed=1, signals={"u1": "cos(t)"})
    prior = scipy.linalg.block_diag(np.diag([3, 1]), *[np.block([[q, n], [n, r]])] * 6)
    state, known, rows, readings, unit = np.eye(2, 14), np.zeros(2), [], [], np.eye(14)
    for k in range(6):
        rows.append(c @ state + unit[[3 + 2 * k]])
        readings.append(run.y[0, k] - 3 * np.cos(k) - (c @ known)[0])
        seen = np.vstack(rows)
        gain = state @ prior @ seen.T @ np.linalg.inv(seen @ prior @ seen.T)
        assert run.estimate[:, k] == pytest.approx(known + gain @ readings)
        assert run.covariance[:, :, k] == pytest.approx((state - gain @ seen) @ prior @ state.T)
        state, known = a @ state + g @ unit[[2 + 2 * k]], a @ known + [0, np.cos(k)]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_no_other_gain_gives_a_smaller_trace(seed, discrete):
    generator, numbers = random.Random(seed), np.random.default_rng(seed)
    a, c, _ = random_pair(generator, 2 + seed % 4, 1 + seed % 2)
    root = numbers.integers(-2, 3, (a.rows + c.rows,) * 2)
    joint, size = root @ root.T + np.eye(len(root), dtype=int), a.rows
    noise = {"Q": joint[:size, :size], "R": joint[size:, size:], "N": joint[:size, size:]}
    observer = symobs.design(linear(a / 3, c, noise=noise, sample_time=1 if discrete else None), "kalman")

    def covariance(gain):
        closed, mix = floats(a / 3) - gain @ floats(c), np.hstack([np.eye(size), -gain])
        poles = np.linalg.eigvals(closed)
        if (np.abs(poles).max() - 1 if discrete else poles.real.max()) >= 0:
            return None
        solve = scipy.linalg.solve_discrete_lyapunov if discrete else scipy.linalg.solve_continuous_lyapunov
        return solve(closed, (1 if discrete else -1) * mix @ joint @ mix.T)

    best = observer.steady_state.covariance_values
    assert covariance(observer.gain_values) == pytest.approx(best, rel=1e-7, abs=1e-9)
    shifts = (numbers.normal(size=c.T.shape) * 10 ** numbers.uniform(-3, 0) for _ in range(60))
    others = [p for shift in shifts if (p := covariance(observer.gain_values + shift)) is not None]
    assert len(others) > 10
    assert all(p.trace() > best.trace() for p in others)


@pytest.mark.parametrize(
    ("text", "t_end"),
    [
        ("discrete|A = eye(3)|C = [1 1 1; 1 1 1.000000001]|Q = zeros(3, 3)|R = 1e-18*eye(2)|P0 = eye(3)", 1000),
        ("discrete|A = [1 1 0.5; 0 1 1; 0 0 1]|C = [1 0 0]|Q = zeros(3, 3)|R = 1e-8|P0 = 1e10*eye(3)", 100_000),
        ("A = [0 1 0; 0 0 1; 0 0 0]|C = [1 0 0]|Q = zeros(3, 3)|R = 1e-8|P0 = 1e4*eye(3)", 10_000),
        ("A = [0 1; -1 0]|C = [1 0]|Q = zeros(2, 2)|R = 1|P0 = [1 1; 1 1]", 2000),
        (
            "A = [0 1 0 0; 0 0 1 0; 0 0 0 1; 0 0 0 0]|C = [1 0 0 0]|Q = diag(0, 0, 0, 1e-14)|R = 1e-14|P0 = zeros(4)",
            500,
        ),
    ],
)
def test_the_covariance_stays_a_covariance(text, t_end):
    run = symobs.simulate(symobs.design(model(f"{text}|initial x1 = 0"), "kalman"), t_end=t_end)
    assert run.status == "completed"
    covariances = run.covariance.transpose(2, 0, 1)[1:]
    assert np.array_equal(covariances, covariances.transpose(0, 2, 1))
    scales = np.sqrt(np.einsum("kii->ki", covariances))
    assert np.linalg.eigvalsh(covariances / scales[:, None] / scales[:, :, None]).min() > -1e-13


def test_an_ill_conditioned_update_has_its_exact_value():
    system = model("discrete|A = eye(3)|C = [1 1 1; 1 1 1.000000001]|Q = zeros(3)|R = 1e-18*eye(2)|P0 = eye(3)")
    c = sp.Matrix(system.h).jacobian(system.states)
    truth = (sp.eye(3) + c.T * c * 10**18).inv()
    assert symobs.simulate(symobs.design(system), times=[0]).covariance[:, :, 0] == pytest.approx(
        floats(truth), abs=1e-6
    )


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ("Q = diag(1, -1)|R = 1", "process noise 2 the negative variance -1"),
        ("Q = [1 2; 2 1]|R = 1", r"weights \(-2, 1\) the negative variance -3"),
        ("Q = [0 1; 1 5]|R = 1", "negative variance"),
        ("Q = [1 0.1; 0.2 1]|R = 1", r"not symmetric: its entry \(1, 2\) is 0.1"),
        ("Q = eye(2)|R = 0", "R gives output 1 no noise"),
        ("Q = eye(2)|R = 1|N = [2; 0]", "N is too large"),
        ("Q = eye(2)|R = 1|P0 = -eye(2)", "P0 is no covariance"),
        ("params q = -1|Q = q*eye(2)|R = 1", "For q = -1: Q is no covariance"),
        ("Q = eye(2)|R = t", "For t = 0: R gives output 1 no noise"),
        ("Q = x1^2*eye(2)|R = 1", "depends on the states"),
        ("R = 1", "needs the noise Q"),
    ],
)
def test_what_is_no_covariance_is_refused(noise, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.design(model(f"{KO_HONG}|{noise}"), "kalman")


def test_an_asymmetry_from_rounding_is_accepted():
    g = np.array([[0.1, 0.7], [0.3, 0.9]])
    q = g @ np.diag([0.3, 0.7]) @ g.T
    q[0, 1] = np.nextafter(q[1, 0], 1)
    observer = symobs.design(
        linear(sp.Matrix([[0, 0], [1, -1]]), sp.Matrix([[0, 1]]), noise={"Q": q, "R": 1}), "kalman"
    )
    truth = scipy.linalg.solve_continuous_are([[0, 1], [0, -1]], [[0], [1]], (q + q.T) / 2, 1)
    assert observer.steady_state.covariance_values == pytest.approx(truth)


def test_a_run_ends_where_r_stops_being_a_covariance():
    run = symobs.simulate(symobs.design(model("A = -1|C = 1|Q = 1 - t|R = 1"), "kalman"))
    assert (run.status, run.t[-1]) == ("singular", pytest.approx(1))


def test_the_derivation_is_the_users_own():
    latex = symobs.derive(symobs.design(model("params k, s|A = -k|C = 3|Q = s*t^2|R = 1"), "kalman"))
    for line in (
        r"\dot{P}_{11} &= L_{1}^{2} - 6 L_{1} P_{11} - 2 P_{11} k + s t^{2}",
        r"\dot{\Lambda}_{11} &= 6 L_{1} \Lambda_{11} + 2 \Lambda_{11} k",
        r"\partial H / \partial L_{1} &= 2 L_{1} \Lambda_{11} - 6 P_{11} \Lambda_{11}",
        r"\dot{P}_{11} &= - 9 P_{11}^{2} - 2 P_{11} k + s t^{2}",
    ):
        assert line in latex


def test_a_gain_that_never_reaches_the_steady_one_gets_a_warning():
    observer = symobs.design(model("A = 1|C = 1|Q = 0|R = 1|P0 = 0"), "kalman")
    assert "neither Q nor P0 puts any error on the mode at 1" in observer.notes[-1]
    assert "tends" not in observer.guarantee


def test_the_covariance_in_time_has_its_conditions():
    assert list(map(str, symobs.design(example("ko-hong"), "kalman").covariance_in_time_conditions)) == [
        "Eq(q, 4)",
        "Eq(r, 1/4)",
    ]
    generic = symobs.design(model("params a|A = a|C = 1|Q = 0|R = 1|P0 = 1"), "kalman")
    assert generic.covariance_in_time_conditions == (sp.Ne(expr("a"), 0),)


def test_the_derivation_calls_r_a_covariance_where_the_outputs_are_sampled():
    system = model("x' = -x|output y = x|Q = 2|R = 3|sample (y) every 1")
    latex = " ".join(symobs.derive(symobs.design(system, "kalman", steady_state=False)).split())
    assert "the covariance of $v$ at a reading is $R$" in latex
    assert "intensities" not in latex


def test_a_sensor_without_noise():
    observer = symobs.design(model("x[k+1] = x|output y = x|Q = 1|R = 0"), "kalman")
    assert [matrix[0] for matrix in (observer.covariance, observer.gain, observer.filter_gain)] == [1, 1, 1]
    assert symobs.estimate(observer, {"y": [3, -1, 4]}, smooth=True).estimate[0] == pytest.approx([3, -1, 4])

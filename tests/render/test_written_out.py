"""Filters that are written out for their model, and those too large for that, against textbook loops."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import symobs
from tests.support import linear, model
from tests.targets import LANGUAGES, estimates, printed_by_c


def sparse(generator, rows, columns, share):
    """Many of its entries are 0 or 1, so that products, pivots and whole rows vanish."""
    entries = generator.choice([1, -1, 0.5, 0.3, -0.7], (rows, columns))
    return entries * (generator.random((rows, columns)) < share)


def exact(matrix):
    return sp.Matrix(np.round(matrix, 8)).applyfunc(lambda entry: sp.Rational(str(round(float(entry), 8))))


def random_filter(seed, n, m, share, **timing):
    generator = np.random.default_rng(seed)
    a, c, b = sparse(generator, n, n, share), sparse(generator, m, n, 0.5), sparse(generator, n, 1, 0.6)
    c[0, 0] = 1
    a = np.round(a / max(1, np.abs(np.linalg.eigvals(a)).max()), 2)
    g, root, start = (sparse(generator, size, size, 0.3) for size in (n, m, n))
    noise = {"Q": g @ g.T, "R": root @ root.T + 0.1 * np.eye(m), "P0": start @ start.T}
    system = linear(exact(a), exact(c), exact(b), noise={key: exact(item) for key, item in noise.items()}, **timing)
    y = np.where(generator.random((m, 20)) < 0.3, np.nan, generator.normal(size=(m, 20)))
    y[:, 0] = 1
    return system, (a, b, c, *noise.values()), y, generator.normal(size=(1, 20))


def textbook(moved, c, r, p, y):
    x, found = np.zeros(len(p)), []
    for k, reading in enumerate(y.T):
        x, p = moved(k, x, p) if k else (x, p)
        read = ~np.isnan(reading)
        gain = p @ c[read].T @ np.linalg.inv((c @ p @ c.T + r)[np.ix_(read, read)])
        x, p = x + gain @ (reading - c @ x)[read], p - gain @ c[read] @ p
        found.append(x)
    return np.transpose(found)


def designed(system, method="kalman"):
    system = symobs.parse(f"{system}estimate {', '.join(f'{x} = 0' for x in system.states)}")
    return symobs.design(system, method, **({"steady_state": False} if method == "kalman" else {}))


def discrete_case(seed, n, m, share):
    system, (a, b, c, q, r, p0), y, u = random_filter(seed, n, m, share, sample_time=1)
    truth = textbook(lambda k, x, p: (a @ x + b @ u[:, k - 1], a @ p @ a.T + q), c, r, p0, y)
    return (designed(system), np.arange(20.0), y, u), truth


def sampled_case(seed, n, m, share):
    system, (a, b, c, q, r, p0), y, u = random_filter(seed, n, m, share)
    system = symobs.parse(f"{system}sample ({', '.join(map(str, system.outputs))}) every 0.1")
    t = np.cumsum([0, *[0.1] * 9, *np.random.default_rng(seed).uniform(0.01, 2, 10)])

    def moved(k, x, p):
        dt, whole = t[k] - t[k - 1], np.zeros((n + 2, n + 2))
        whole[:n, : n + 1], whole[n, n + 1] = np.c_[a, b], 1
        both = expm(np.block([[-a, q], [0 * a, a.T]]) * dt)
        x = expm(whole * dt)[:n] @ [*x, u[0, k - 1], (u[0, k] - u[0, k - 1]) / dt]
        return x, both[n:, n:].T @ (p @ both[n:, n:] + both[:n, n:])

    return (designed(system), t, y, u), textbook(moved, c, r, p0, y)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("case", [discrete_case, sampled_case])
def test_random_sparse_filters(case, seed, tmp_path):
    given, truth = case(seed, 2 + seed % 4, 1 + seed % 3, 0.4)
    for update in ("factored", "plain"):
        assert estimates("python", *given, tmp_path, None, update=update) == pytest.approx(truth, rel=1e-8, abs=1e-9)
    step = None if case is discrete_case else 10
    assert estimates("library", *given, tmp_path, None, step) == pytest.approx(truth, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("update", ["factored", "plain"])
@pytest.mark.parametrize("case", [discrete_case, sampled_case])
def test_a_large_dense_filter_keeps_its_loops(case, update, language, tmp_path, program):
    given, truth = case(0, 9, 2, 1.0)
    assert estimates(language, *given, tmp_path, program, update=update) == pytest.approx(truth, rel=1e-7, abs=1e-8)
    assert "triangle_0_0_in" not in "".join(path.read_text() for path in tmp_path.glob("observer.*"))


@pytest.mark.parametrize("seed", range(4))
def test_singular_filters_in_float(seed, tmp_path, program):
    given, truth = discrete_case(seed, 5, 2, 0.3)
    assert estimates("c", *given, tmp_path, program, precision="float") == pytest.approx(truth, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_a_slope_that_is_zero_for_a_while_loses_no_variance(precision, tmp_path, program):
    """With u = 0, b forgets itself, but a must still get b's variance."""
    text = "inputs u|a[k+1] = a + b|b[k+1] = u*b|output y = a|Q = diag(0, 1)|R = 1|P0 = diag(2, 3)"
    body = "real u = 0; it_init(&o, 0, 0, 0); it_predict(&o, &u); for (int i = 0; i < 4; i++) put(o.covariance[i]);"
    found = printed_by_c(symobs.design(model(text), "ekf"), body, tmp_path, program, precision=precision)
    assert found == pytest.approx([5, 0, 0, 1], abs=2e-6 if precision == "float" else 1e-14)


def test_a_slope_without_a_value_does_no_harm_while_its_reading_is_missing(tmp_path):
    text = "a[k+1] = a|b[k+1] = b|output y = a, z = b, r = sqrt(a^2 + b^2)|estimate a = 0, b = 0"
    observer = symobs.design(model(f"{text}|Q = eye(2)|R = eye(3)|P0 = eye(2)"), "ekf")
    given = (
        observer,
        np.arange(2.0),
        np.array([[6, np.nan], [8, np.nan], [np.nan, 5]]),
        np.empty((0, 2)),
        tmp_path,
        None,
    )
    for target in ("library", "python"):
        assert estimates(target, *given) == pytest.approx(np.array([[3, 3], [4, 4]]))


def test_the_covariance_between_readings_has_order_four():
    text = "a' = b|b' = -sin(a) - b^3|output y = a|sample (y) every 1|G = [0; 1 + a^2]|Q = 1|R = 1|P0 = eye(2)"
    observer = symobs.design(model(f"{text}|estimate a = 1, b = 0.5"), "ekf")

    def rates(_, z):
        a, p = np.array([[0, 1], [-np.cos(z[0]), -3 * z[1] ** 2]]), z[2:].reshape(2, 2)
        return [z[1], -np.sin(z[0]) - z[1] ** 3, *(a @ p + p @ a.T + np.diag([0, (1 + z[0] ** 2) ** 2])).flat]

    truth, errors = solve_ivp(rates, (0, 1), [1, 0.5, 1, 0, 0, 1], rtol=1e-12, atol=1e-13).y[2:, -1], []
    for step in (0.05, 0.025):
        module = {}
        exec(symobs.codegen(observer, step=step)["observer.py"], module)
        (made := module["Observer"]()).predict(1.0)
        errors.append(np.abs(made.covariance.ravel() - truth).max())
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.2)
    assert errors[1] < 1e-6


def test_every_function_of_the_language_survives_the_writing_out(tmp_path, program):
    parts = "tan(x/3) + atan2(x, 2) + asin(x/9) + exp(-x^2) + log(2 + x^2) + cbrt(x - 9) + (3 + x^2)^(3/2)/9 + 2^x"
    parts += " + erf(x) + tanh(x) + abs(x)*sign(x - 0.2) + min(x, 0.3, k) - 1/(k + x^2)^2 + (2 + x^2)^k/9 + x^9/99"
    parts += " + piecewise(sqrt(x), x > 0.5, x, x >= -0.5, -k) + interp1([0 1 2], [0 k 1], x) - (k - 3)*x"
    system = model(f"params k = 2|x[k+1] = ({parts})/20 + u|inputs u|output y = x|Q = 1|R = 1|P0 = 1|estimate x = 0")
    functions, u = symobs.Functions(system), np.array([np.sin(np.arange(20.0))])
    x, p, truth = 0.0, 1.0, []
    for now in u.T:
        x, p = x + p / (p + 1) * (now[0] - x), p / (p + 1)
        truth.append(x)
        x, p = functions.f(0, [x], now)[0], functions.A(0, [x], now)[0, 0] ** 2 * p + 1
    for target in ("library", *LANGUAGES):
        found = estimates(target, symobs.design(system, "ekf"), np.arange(20.0), u, u, tmp_path, program)
        assert found[0] == pytest.approx(truth, abs=1e-12), target


@pytest.mark.parametrize(("size", "precision"), [(8, "double"), (8, "float"), (14, "double")])
@pytest.mark.parametrize("bend", ["", " + 1e-30*sin(T1)"])
def test_a_rod_with_noise_at_one_end(size, precision, bend, tmp_path, program):
    """The noise of one step is all but singular, and its far entries are very small."""
    a = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    rates = exact(a) * sp.Matrix(sp.symbols(f"T1:{size + 1}"))
    text = "|".join(f"T{i + 1}' = {rate}{bend * (i == 0)}" for i, rate in enumerate(rates))
    text += f"|output y = T1|sample (y) every 0.01|Q = diag(1{', 0' * (size - 1)})|R = 1|P0 = eye({size})"
    observer = designed(model(text), "ekf")
    both = expm(np.block([[-a, np.diag(np.eye(size)[0])], [0 * a, a.T]]) * 0.01)
    moved, y = both[size:, size:].T, np.ones((1, 10))
    truth = textbook(
        lambda _, x, p: (moved @ x, moved @ (p @ moved.T + both[:size, size:])), np.eye(1, size), 1, np.eye(size), y
    )
    found = estimates("c", observer, 0.01 * np.arange(10), y, np.empty((0, 10)), tmp_path, program, precision=precision)
    assert found == pytest.approx(truth, abs=1e-6 if bend or precision == "float" else 1e-11)


def test_noise_of_low_rank():
    generator, y = np.random.default_rng(0), np.ones((1, 5))
    for size in (6, 8, 12) * 4:
        g = generator.integers(-9, 10, (size, 2)) / 10
        noise = {"G": exact(g), "Q": sp.eye(2), "R": sp.eye(1), "P0": sp.eye(size)}
        observer = designed(linear(sp.eye(size) / 2, sp.ones(1, size), noise=noise, sample_time=1))
        truth = textbook(lambda _, x, p, g=g: (x / 2, p / 4 + g @ g.T), np.ones((1, size)), 1, np.eye(size), y)
        assert symobs.estimate(observer, {"y": y[0]}).estimate == pytest.approx(truth, abs=1e-10)


@pytest.mark.parametrize("lines", ["y = a/u|R = eye(2)", "y = a*log(u)|R = eye(2)", "y = a|R = diag(1/u^2, 1)"])
def test_a_sensor_that_has_no_value_at_standstill_may_be_missing(lines, tmp_path):
    text = f"inputs u|a[k+1] = a|b[k+1] = b|output {lines.replace('|', ', z = b|')}|Q = eye(2)|P0 = eye(2)"
    observer = symobs.design(model(f"{text}|estimate a = 0, b = 0|signal u = 2"), "ekf")
    given = observer, np.arange(2.0), np.array([[np.nan] * 2, [1, np.nan]]), np.zeros((1, 2)), tmp_path, None
    for target in ("library", "python"):
        assert estimates(target, *given)[:, -1] == pytest.approx([0, 0.5])


def test_forgetting_keeps_its_ceiling_within_one_long_step():
    observer = symobs.design(model("x' = v|v' = -x|output y = x|sample (y) every 0.1"), "state-affine", rate=2)
    module = {}
    exec(symobs.codegen(observer)["observer.py"], module)
    at_once, by_steps = module["Observer"](), module["Observer"]()
    at_once.predict(20)
    for _ in range(200):
        by_steps.predict(0.1)
    assert np.trace(at_once.covariance) == pytest.approx(np.trace(by_steps.covariance), rel=0.1)


@pytest.mark.parametrize(("rate", "is_warned"), [("-100*x", False), ("-100*sin(x)", True)])
def test_a_long_step_gets_a_warning_unless_the_prediction_is_exact(rate, is_warned):
    text = f"x' = {rate}|output y = x|sample (y) every 0.02|Q = 1|R = 1|P0 = 1|estimate x = 0"
    run = symobs.estimate(symobs.design(model(text), "ekf"), {"t": [0, 0.02], "y": [0, 0]}, step=0.02)
    assert any("too long" in note for note in run.notes) == is_warned

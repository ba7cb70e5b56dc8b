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


def designed(system):
    system = symobs.parse(f"{system}estimate {', '.join(f'{x} = 0' for x in system.states)}")
    return symobs.design(system, "kalman", steady_state=False)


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
    assert "factor_0_0_in" not in "".join(path.read_text() for path in tmp_path.glob("observer.*"))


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

"""A constant gain with a certificate. The claims are tested on the observer's own equations, in plain numpy."""

import dataclasses
import functools
import json
import random

import numpy as np
import pytest
import sympy as sp

import symobs
from symobs.cli.main import main
from symobs.methods.lmi import checker
from symobs.methods.lmi.semidefinite import minimise
from tests.support import ROOT, example, floats, model
from tests.targets import LANGUAGES, estimates, log_of

TANKS = str(example("gallery/tanks")) + "assume 0.09 <= upper <= 1"
SURGE = "inputs u|phi' = -psi - 1.5*phi^2 - 0.5*phi^3|psi' = (phi + 1 - u)/0.71^2|output y = psi|signal u = 0.7"
CHAIN = "|".join(
    f"q{i}' = v{i}|v{i}' = -sin(q{i}) - v{i}/2 + 3*(q{max(i - 1, 1)} - 2*q{i} + q{min(i + 1, 5)})" for i in range(1, 6)
)
# Each with the rate to ask for, and the scope that its certificate must have.
PLANTS = {
    "sine": (str(example("gallery/flexible-joint")), 2, "everywhere"),
    "assumed": (TANKS, 0.05, "assumptions"),
    "box": (str(example("gallery/bioreactor")), None, "box"),
    "unbounded reading": (str(example("gallery/lorenz")), 1, "everywhere"),
    "monotone": (SURGE, 1, "everywhere"),
    "kink": ("a' = b|b' = -a - 3*max(b, 0) + abs(a - b)/2|output y = a|initial a = 1", 1, "everywhere"),
    "jump": ("inputs u|a' = b|b' = u - a - sign(b)/2|output y = a|signal u = 3|initial a = 1", 1, "everywhere"),
    "curved sensor": ("a' = b|b' = -a - tanh(b)|output y = a + sin(a + b)/4|initial a = 1", None, "everywhere"),
    "discrete": ("a[k+1] = a + b/5|b[k+1] = 0.9*b - sin(a + b)/5|output y = a|initial a = 1", None, "everywhere"),
    "discrete box": ("a[k+1] = a/2 + b^2|b[k+1] = 1.5*b*(1 - b) + a/20|output y = a|initial b = 0.3", None, "box"),
    "multipliers": (f"{CHAIN}|output y1 = q1 + v1, y2 = q4 + v4|initial q1 = 1", 0.05, "everywhere"),
}


@functools.cache
def _designed(name):
    text, rate, _ = PLANTS[name]
    return symobs.design(model(text), "lmi", **({} if rate is None else {"rate": rate}))


def _flaw(observer, values=None, **changes):
    plant, values = observer.plant, values or observer.fixed_values
    plant = dataclasses.replace(plant, f=[item.subs(values) for item in plant.f])
    return checker.flaw(plant, dataclasses.replace(observer.certificate, **changes))


def _points(observer, generator, count):
    """States and inputs all over the region, at its faces too."""
    signals = (*observer.plant.states, *observer.plant.inputs)
    relations = [r.canonical for r in (*observer.plant.assumptions, *observer.certificate.region)]
    ends = {(r.lhs, r.rel_op[0]): float(r.rhs) for r in sorted(relations, key=lambda r: r.rhs != 0)}
    rows = []
    for signal in signals:
        low = ends.get((signal, ">"), min(-5, ends.get((signal, "<"), 0) - 5))
        high = ends.get((signal, "<"), max(5, low + 5))
        rows.append(low + (high - low) * np.clip(generator.uniform(-0.1, 1.1, count), 1e-12, 1 - 1e-12))
    return np.array(rows)


def _assert_v_falls(observer):
    plant, own, certificate = observer.plant, observer.dynamics, observer.certificate
    generator, size, signals = np.random.default_rng(0), len(plant.states), (*plant.states, *plant.inputs)

    def values(expressions, symbols, table):
        function = sp.lambdify(symbols, [item.subs(plant.values) for item in expressions], ["numpy"])
        return np.array([np.broadcast_to(row, table.shape[1]) for row in function(*table)])

    points = _points(observer, generator, 4000)
    x, e = points[:size], generator.standard_normal((size, 4000)) * 10 ** generator.uniform(-3, 3, (size, 4000))
    known = np.vstack([x + e, points[size:], values(plant.h, signals, points)])
    moved = values(own.f, (*own.states, *plant.inputs, *plant.outputs), known) - values(plant.f, signals, points)

    def product(a, b):
        return np.einsum("ik,ij,jk->k", a, floats(certificate.P), b)

    rate = float(certificate.rate)
    assert np.linalg.eigvalsh(floats(certificate.P))[0] > 0
    if plant.is_discrete:
        assert (product(moved, moved) <= np.exp(-2 * rate * float(plant.sample_time)) * product(e, e) * 1.000001).all()
    else:
        assert (product(e, moved) <= -rate * product(e, e) * 0.999999).all()


@pytest.mark.parametrize("name", PLANTS)
def test_v_falls_at_the_stated_rate_for_any_estimate(name):
    observer, (_, rate, scope) = _designed(name), PLANTS[name]
    assert (observer.proof, observer.certificate.scope) == ("certificate", scope)
    assert bool(observer.certificate.region) == (scope != "everywhere")
    assert rate is None or float(observer.certificate.rate) == rate
    assert all(entry.is_Rational for entry in (*observer.certificate.P, *observer.gain))
    assert bool(observer.certificate.multipliers) == (name == "multipliers")
    _assert_v_falls(observer)


@pytest.mark.parametrize("seed", range(4))
def test_a_disguised_plant_with_a_known_gain_gets_a_certificate(seed):
    """With L0, the error matrix is −2 I plus a skew one, and the sines' slopes add at most 1. So the rate 1 exists."""
    generator, x = random.Random(seed), sp.Matrix(sp.symbols("x1:4"))
    square, c = (sp.Matrix(rows, 3, lambda *_: generator.randint(-3, 3)) for rows in (3, 1))
    a = square - square.T - 2 * sp.eye(3) + sp.Matrix([3, -2, 4]) * c
    change = sp.Matrix([[1, 2, 0], [0, 1, -1], [0, 0, 1]]) * sp.diag(1, 10, sp.Rational(1, 10))
    z = change * x
    f = change.inv() * (a * z + sp.Matrix([sp.sin(z[1]), sp.tanh(z[2]), sp.cos(z[0])]))
    observer = symobs.design(symobs.System(x, f, c * z), "lmi", rate=0.9)
    assert observer.certificate.region == ()
    _assert_v_falls(observer)


def test_the_flexible_joint_needs_no_large_gain():
    observer = symobs.design(example("gallery/flexible-joint"))
    assert (observer.method, observer.certificate.rate, observer.certificate.region) == ("lmi", 2, ())
    assert floats(observer.gain)[:, 0] == pytest.approx([6.97, 15.7, 8.81, 42], rel=0.15)
    run = symobs.simulate(observer)
    assert np.abs(run.estimate - run.x).max() < 2.2


@pytest.mark.parametrize(("name", "gain"), [("sine", "[6.97, 15.7, 8.81, 42]"), ("assumed", "[0.739, 0.188]")])
def test_a_known_gain_passes_the_checker(name, gain):
    observer, gain = _designed(name), sp.ImmutableMatrix(sp.sympify(gain, rational=True))
    splitting, size, rate = observer.certificate.splitting, len(gain), float(observer.certificate.rate)
    (slope,), forms = splitting.slopes, splitting.forms(observer.plant.states)
    vertices = [sp.eye(size).row_join(-gain) * (splitting.linear + end * slope.direction * forms) for end in slope.ends]
    units = np.eye(size)
    basis = np.array(
        [np.outer(units[i], units[j]) + np.outer(units[j], units[i]) for i, j in np.argwhere(np.tri(size))]
    )
    changes = [-basis @ (floats(a) + rate * units) - (floats(a).T + rate * units) @ basis for a in vertices]
    entries = minimise(np.trace(basis, axis1=1, axis2=2), [np.array([-units, *item]) for item in (basis, *changes)])
    p = sp.ImmutableMatrix(np.rint(1e6 * np.tensordot(entries, basis, 1)).astype(int))
    assert _flaw(observer, P=p, L=gain) is None


def test_the_bound_of_the_tanks_holds_from_a_wild_estimate():
    observer = _designed("assumed")
    assert {str(r.canonical) for r in observer.certificate.region} >= {"upper >= 9/100", "upper <= 1"}
    run = symobs.simulate(observer, 200, estimate={"upper": -5, "lower": 7})
    errors = np.linalg.norm(run.estimate - run.x, axis=0)
    assert run.status == "completed"
    assert (errors <= run.error_bound * errors[0] + 1e-7).all()
    assert run.error_bound[-1] == pytest.approx(np.sqrt(np.linalg.cond(floats(observer.certificate.P))) * np.exp(-10))


def test_the_known_certificate_of_lorenz_passes():
    observer = _designed("unbounded reading")
    # The gain is (0, σ + ρ, 0), less the ρ y that the observer's copy of the model may hold already.
    gain = sp.ImmutableMatrix([0, 10 + observer.certificate.splitting.linear[1, 0], 0])
    assert _flaw(observer, P=sp.ImmutableMatrix.eye(3), L=gain) is None
    tilted = sp.ImmutableMatrix.diag(1, 1, sp.Rational(1001, 1000))
    assert "which has no" in _flaw(observer, P=tilted, L=gain)


def test_the_surge_model_needs_the_injection():
    observer = _designed("monotone")
    assert any(observer.certificate.K)
    assert "fails" in _flaw(observer, K=0 * observer.certificate.K)


def test_a_slope_that_vanishes_is_named():
    with pytest.raises(symobs.DesignError, match=r"slope of x2\^3 .* away from zero.* does not show that no observer"):
        symobs.design(model("x1' = x2^3|x2' = -x1|output y = x1|initial x1 = 0.6, x2 = 0.6"), "lmi")


def test_a_rate_that_is_too_high_is_refused_with_one_that_is_not():
    with pytest.raises(
        symobs.DesignError, match=r"for the rate 5\. The rate 1 has a certificate.* not seen by the outputs"
    ):
        symobs.design(model("a' = -a|b' = a - 1.5*b + sin(b)/4|output y = a"), "lmi", rate=5)
    with pytest.raises(symobs.DesignError, match="needs a gain that is too large"):
        symobs.design(example("gallery/tanks"), "lmi", rate=50)


@pytest.mark.parametrize("name", ["sine", "assumed", "discrete", "multipliers"])
def test_the_checker_rejects_one_worse_digit(name):
    observer = _designed(name)
    certificate, slopes = observer.certificate, observer.certificate.splitting.slopes
    assert _flaw(observer) is None
    smaller = certificate.P.as_mutable()
    smaller[0, 0] /= 10
    assert _flaw(observer, P=smaller.as_immutable())
    assert _flaw(observer, rate=certificate.rate * 10)
    assert _flaw(observer, L=certificate.L / 100)
    narrow = dataclasses.replace(slopes[0], high=slopes[0].high - (slopes[0].high - slopes[0].low) / 10)
    splitting = dataclasses.replace(certificate.splitting, slopes=(narrow, *slopes[1:]))
    assert "bound" in _flaw(observer, splitting=splitting)


def test_the_checker_is_exact():
    """The rate 1 is all that Lorenz's second state has."""
    assert _flaw(_designed("unbounded reading"), rate=1 + sp.Rational(1, 10**30))


def test_the_checker_rejects_a_wider_region_and_another_model():
    observer, upper = _designed("assumed"), sp.Symbol("upper")
    wider = (upper >= sp.Rational(8, 100), upper <= 1)
    assert "leaves the interval" in _flaw(observer, region=wider)
    splitting = observer.certificate.splitting
    arguments = tuple(dataclasses.replace(w, low=sp.Rational(8, 100)) for w in splitting.arguments)
    assert "keep its bound" in _flaw(
        observer, region=wider, splitting=dataclasses.replace(splitting, arguments=arguments)
    )
    assert "do not add up" in _flaw(observer, {**observer.fixed_values, sp.Symbol("outlet1"): sp.Rational(21, 1000)})


def test_the_box_is_printed_as_lines_that_can_be_kept(capsys):
    path = ROOT / "examples" / "gallery" / "tanks.sys"
    assert main(["design", str(path), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    lines = record["certificate"]["assume"]
    assert (record["proof"], record["certificate"]["scope"]) == ("certificate", "box")
    assert lines[0] in " ".join(record["notes"])
    kept = symobs.design(symobs.parse("\n".join([path.read_text(encoding="utf-8"), *lines])), "lmi")
    assert kept.certificate.scope == "assumptions"
    assert float(kept.certificate.rate) == float(record["rate"])


def test_a_run_and_a_log_that_leave_the_box_go_on_without_the_proof():
    observer = symobs.design(example("gallery/tanks"), "lmi")
    run = symobs.simulate(observer, times=np.arange(900.0), signals={"u": "3 + t/100"})
    edge = max(float(r.rhs) for r in observer.certificate.region)
    assert run.status == "completed"
    assert (np.isnan(run.error_bound) == (run.x[0] > edge)).all()
    assert 0 < np.isnan(run.error_bound).sum() < 800
    measured = symobs.estimate(observer, log_of(observer, run.t, run.y, run.u))
    assert measured.status == "completed"
    assert all("the proof has lapsed" in " ".join(item.notes) for item in (run, measured))
    assert "lapsed" not in " ".join(symobs.simulate(observer, 900).notes)


def test_the_plot_draws_the_bound():
    run = symobs.simulate(_designed("sine"), 5)
    wanted = run.error_bound * np.linalg.norm(run.estimate[:, 0] - run.x[:, 0])
    lines = [line for axes in symobs.plot(run).axes for line in axes.lines if "bound" in line.get_label()]
    assert lines[0].get_ydata()[[0, -1]] == pytest.approx(wanted[[0, -1]])


@pytest.mark.parametrize("language", LANGUAGES)
def test_the_code_clips_as_the_library_does(language, tmp_path, program):
    observer = symobs.design(model(f"{TANKS.replace('upper = 0.3', 'upper = -5')}"), "lmi")
    run = symobs.simulate(observer, times=5.0 * np.arange(20))
    given = observer, run.t, run.y, run.u, tmp_path, program, 1.0
    assert run.estimate[0, 0] == -5
    assert estimates(language, *given) == pytest.approx(estimates("library", *given), abs=1e-9)


def test_the_lapse_is_found_at_the_first_exit():
    growing = symobs.design(model("x1[k+1] = x1/2|x2[k+1] = x2^2|output y = x1|initial x2 = 0.2"), "lmi")
    assert np.isnan(symobs.simulate(growing, 9, initial={"x2": 1.1}).error_bound).all()
    text = "inputs u|x1' = -x1|x2' = -x2 + u*x2|output y = x1|signal u = sin(t)/10|initial x2 = 1"
    run = symobs.simulate(
        symobs.design(model(text), "lmi", rate=0.5), times=[0, 1, 5, 6], signals={"u": "8*exp(-4*(t - 3)^2)"}
    )
    assert np.isnan(run.error_bound).tolist() == [False, False, True, True]

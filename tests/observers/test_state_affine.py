"""The state-affine observer: its form by substitution, its recursion beside SciPy's, and its bound along runs."""

import functools
import random

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symobs
from tests.support import example, model
from tests.targets import LANGUAGES, estimates, log_of

UNICYCLE = (
    "inputs v, w|px' = v*cos(th)|py' = v*sin(th)|th' = w|output y1 = px, y2 = py|"
    "signal v = 1, w = 0.3*sin(t/2) + 0.2|initial px = 1, py = 2, th = 2"
)
BILINEAR = "inputs u|a' = u*b - a|b' = 0|output y = a|initial a = 1, b = 2"
DISCRETE = "inputs u|a[k+1] = a/2 + u*b + cos(a)|b[k+1] = b|output y = a|signal u = sin(t)|initial a = 1, b = 2"
# Each with the size of its form.
PLANTS = {
    "as typed": ("a' = -a + b*cos(a)|b' = -a*b/9|output y = a|initial a = 1, b = 2", 2),
    "inverted sensor": ("a' = b*a^2 + b - a|b' = -a|output y = exp(a)|initial a = 0.3", 2),
    "added square": ("x1' = x2 + x2^2|x2' = -x2|output y = x1|initial x2 = 2", 3),
    "added angle": (UNICYCLE, 4),
    "discrete": (DISCRETE, 2),
    "sampled": (f"{BILINEAR}|signal u = sin(t)|sample (y) every 0.1", 2),
}


@functools.cache
def _designed(name):
    return symobs.design(model(PLANTS[name][0]), "state-affine")


def _codes(run):
    return {getattr(note, "code", None) for note in run.notes}


def _assert_is_bounded(run):
    errors = np.linalg.norm(run.estimate - run.x, axis=0)
    assert run.status == "completed"
    assert (errors <= run.error_bound * errors[0] * (1 + 1e-6) + 1e-6).all()
    return errors


def _assert_is_the_form(observer):
    plant, form = observer.plant, observer.form
    z, true = sp.Matrix(form.transformation), dict(zip(plant.outputs, plant.h, strict=True))
    following = dict(zip(plant.states, plant.f, strict=True))
    moved = z.xreplace(following) if plant.is_discrete else z.jacobian(plant.states) * sp.Matrix(plant.f)
    gaps = sp.Matrix([form.A * z + form.b - moved, form.C * z - form.readings]).xreplace(true)
    generator = random.Random(0)
    assert not any(matrix.has(*plant.states) for matrix in (form.A, form.b, form.C, form.readings))
    assert gaps.xreplace({s: sp.Float(generator.uniform(0.2, 0.9), 30) for s in gaps.free_symbols}).norm() < 1e-20


@pytest.mark.parametrize("name", PLANTS)
def test_the_form_holds_and_the_error_keeps_its_bound(name):
    observer = _designed(name)
    assert (observer.proof, observer.certificate, len(observer.form.coordinates)) == (
        "excitation",
        None,
        PLANTS[name][1],
    )
    _assert_is_the_form(observer)
    run = symobs.simulate(observer, float(15 / observer.rate))
    errors = _assert_is_bounded(run)
    assert errors[-1] < 1e-3 * errors[0]
    assert "excited" in _codes(run)


@pytest.mark.parametrize("seed", range(5))
def test_a_disguised_form_is_found(seed):
    generator, (z1, z2, z3), x = random.Random(seed), sp.symbols("z1:4"), sp.symbols("x1:4")

    def known():
        return generator.randint(1, 3) * generator.choice([sp.sin(z1), z1**2, 1 / (1 + z1**2), sp.S.One])

    f = sp.Matrix([z2 * (5 + known()) + known(), z3 * (4 + known()) - z2 * known(), known() * z2 + known()])
    z = sp.Matrix([x[0], x[1] + generator.randint(1, 3) * x[2], x[2] - x[0] + generator.choice([0, x[0] ** 2])])
    rates = z.jacobian(x).inv() * f.xreplace(dict(zip((z1, z2, z3), z, strict=True)))
    sensor = generator.choice([x[0], sp.exp(x[0]), sp.sinh(x[0])])
    _assert_is_the_form(symobs.design(symobs.System(x, rates, [sensor]), "state-affine", rate=1))


def test_lorenz_from_far_away_agrees_with_scipy():
    system = symobs.with_noise(example("gallery/lorenz"), Q=np.eye(3), R=1, P0=np.eye(3))
    start = {"x1": 1000, "x2": -1000, "x3": 1000}
    run = symobs.simulate(symobs.design(system, "state-affine", rate=2), times=np.linspace(0, 6, 601), estimate=start)
    errors, spectra = _assert_is_bounded(run), np.linalg.eigvalsh(np.moveaxis(run.covariance, -1, 0))
    assert errors[-1] == pytest.approx(3e-7, rel=0.2)
    assert spectra.max() < 160
    assert run.error_bound == pytest.approx(np.sqrt(spectra[:, -1]) * np.exp(-2 * run.t))

    def rates(t, s):
        x, z, p = s[:3], s[3:6], (s[6:].reshape(3, 3) + s[6:].reshape(3, 3).T) / 2
        a = np.array([[-10, 10, 0], [28, -1, -x[0]], [0, x[0], -8 / 3]])
        change = a @ p + p @ a.T + 4 * p + np.eye(3) - np.outer(p[0], p[0])
        return [*a @ x, *(a @ z + p[0] * (x[0] - z[0])), *change.flat]

    truth = solve_ivp(rates, (0, 1), [5, 5, 20, *start.values(), *np.eye(3).flat], rtol=1e-10, atol=1e-10).y[:, -1]
    assert [*run.estimate[:, 100], *run.covariance[:, :, 100].flat] == pytest.approx(truth[3:], rel=1e-5)


def test_the_discrete_recursion_is_the_kalman_filter_that_forgets():
    observer = symobs.design(model(f"{DISCRETE}|Q = eye(2)/10|R = 0.5|P0 = eye(2)"), "state-affine", rate=0.2)
    run = symobs.simulate(observer, 12)
    z, p = np.zeros(2), np.eye(2)
    for k, (u, y) in enumerate(zip(run.u[0], run.y[0], strict=True)):
        gain, a = p[0] / (p[0, 0] + 0.5), np.array([[0.5, u], [0, 1]])
        z, p = z + gain * (y - z[0]), p - np.outer(gain, p[0])
        assert [*run.estimate[:, k], *run.covariance[:, :, k].flat] == pytest.approx([*z, *p.flat], abs=1e-12)
        z, p = a @ z + [np.cos(y), 0], np.exp(0.4) * a @ p @ a.T + np.eye(2) / 10


@pytest.mark.parametrize("text", [f"{BILINEAR}|signal u = sin(t)", DISCRETE], ids=["continuous", "discrete"])
def test_without_excitation_p_stays_finite_and_the_run_says_so(text):
    run = symobs.simulate(symobs.design(model(text), "state-affine", rate=1), 2000, signals={"u": 0})
    _assert_is_bounded(run)
    assert np.isfinite(run.covariance).all()
    assert "not-excited" in _codes(run)
    assert "ceiling for b" in " ".join(run.notes)


def test_signals_that_never_excite_it_are_told_at_the_design():
    assert "P keeps growing for b" in " ".join(symobs.design(model(f"{BILINEAR}|signal u = 0"), "state-affine").notes)


def test_a_plant_without_the_form_is_refused_with_the_term():
    with pytest.raises(symobs.DesignError, match=r"sin\(link\).* in the equation of link_rate is not affine"):
        symobs.design(example("gallery/flexible-joint"), "state-affine")


@pytest.mark.parametrize("language", LANGUAGES)
@pytest.mark.parametrize("name", ["added angle", "discrete"])
def test_the_code_takes_the_librarys_steps(name, language, tmp_path, program):
    observer = _designed(name)
    run = symobs.simulate(observer, times=np.arange(20) * (1 if observer.plant.is_discrete else 0.002))
    given = observer, run.t, run.y, run.u, tmp_path, program, None if observer.plant.is_discrete else 0.0005
    assert estimates(language, *given) == pytest.approx(estimates("library", *given), abs=1e-9)


def test_a_heading_is_followed_over_many_turns_of_a_log():
    observer = _designed("added angle")
    truth = symobs.simulate(observer.plant, times=np.linspace(0, 80, 4001))
    run = symobs.estimate(observer, log_of(observer, truth.t, truth.y, truth.u))
    assert truth.x[2, -1] > 5 * np.pi
    assert run.estimate[:, -1] == pytest.approx(truth.x[:, -1], abs=1e-3)
    assert "excited" in _codes(run)


def test_it_runs_under_noise_alone_and_in_an_ensemble():
    observer = symobs.design(model(f"{PLANTS['as typed'][0]}|Q = eye(2)/10^6|R = 10^-5"), "state-affine")
    run, ensemble = symobs.simulate(observer, 8, seed=0), symobs.monte_carlo(observer, 20, 8, seed=0)
    assert 1e-5 < np.abs(run.estimate - run.x)[:, -1].max() < 0.05
    assert 1e-5 < np.sqrt(ensemble.covariance[:, :, -1].trace()) < 0.05


@pytest.mark.parametrize(
    "text",
    [
        "assume x1 > 0|x1' = x2|x2' = -x1|output y = x1^2|initial x1 = 1",
        "assume x2 > 0|x1' = abs(x2)|x2' = -x1|output y = x1|initial x2 = 1",
    ],
)
def test_a_run_ends_where_it_breaks_an_assumption_that_the_form_needs(text):
    run = symobs.simulate(symobs.design(model(text), "state-affine", rate=1))
    assert (run.status, run.t[-1]) == ("singular", pytest.approx(np.pi / 2, abs=1e-3))


def test_an_atan2_is_not_followed_across_its_cut():
    text = "x1' = -x2|x2' = x1|x3' = atan2(x2, x1)|x4' = -x4|output y = x3, y2 = x1 + x4|initial x1 = 1"
    with pytest.raises(symobs.DesignError, match="atan2"):
        symobs.design(model(text), "state-affine")


@pytest.mark.parametrize("damping", ["sign(u)^2", "piecewise(1, u > 0, 0)", "piecewise(1, u >= 0, 0)"])
def test_an_input_may_rest_at_a_switch(damping):
    text = f"inputs u|signal u = max(sin(t), 0)|x1' = x2|x2' = -x1 - {damping}*x2|output y = x1|initial x1 = 1"
    _assert_is_bounded(symobs.simulate(symobs.design(model(text), "state-affine", rate=1)))


@pytest.mark.parametrize(
    "text",
    [
        "x1' = -x1|x2' = sin(t)*x2|output y = x1|initial x2 = 1",
        "x1' = x2|x2' = -x1|output y = x1|initial x2 = 1|P0 = diag(1, 0)|Q = diag(0, 0)|R = 1",
    ],
)
def test_a_bound_that_has_not_fallen_is_no_excitation(text):
    assert "not-excited" in _codes(symobs.simulate(symobs.design(model(text), "state-affine", rate=0.5), 6.28))

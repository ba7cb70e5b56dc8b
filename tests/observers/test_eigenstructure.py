import json
import random
import runpy

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import sympy as sp

import symobs
from symobs.cli.main import main
from tests.support import ROOT, example, expr, floats, linear, model, random_pair

S, ROUTES = sp.Symbol("s"), ("null", "range", "sylvester")
SPINDLE = example("spindle")
PAPER = {
    1: "[27.5 0 -2000; -187.5 0 0; 0 165.5 5943.7; 250 -656.3 324.5]",
    2: "[-2274.6 -848.8 -3358.9; -1270 -331.4 -640.5; 9330 3271.1 11290; -683 -928.1 -479]",
    4: "[-977.4 -2208.1 -5814; 1621.4 3974.6 6865.2; 11.6 313.9 6054.9; 429.7 -189.9 1181]",
}
WORN = symobs.parse(str(SPINDLE).replace("-60*x3", "-46.4*x3").replace("600*x3", "580*x3"))


def _matrices(system):
    return (sp.Matrix(part).jacobian(system.states) for part in (system.f, system.h))


def _assert_places(observer, poles):
    a, c = _matrices(observer.plant)
    wanted = np.poly([complex(pole) for pole in poles]).real
    assert np.poly(floats(a) - observer.gain_values @ floats(c)) == pytest.approx(wanted, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("vectors", ["singular", "optimal"])
def test_the_spindle_has_the_papers_condition_number(vectors):
    observer = symobs.design(SPINDLE, vectors=vectors)
    _assert_places(observer, SPINDLE.poles)
    a, c = map(floats, _matrices(SPINDLE))
    assert np.linalg.cond(np.linalg.eig((a - observer.gain_values @ c).T)[1]) == pytest.approx(1.6995, abs=5e-5)
    assert observer.condition_number == pytest.approx(1.6995, abs=5e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_observer_3_by_every_route(route):
    observer = symobs.design(SPINDLE, vectors="measure", weights=[0.7, 0.1, 0.1, 0.1], route=route)
    rows = [["55/2", 0, -2000], ["-375/2", 0, 0], ["-9000/61", 140, 6000], ["-250/17", -600, 350]]
    assert observer.gain == sp.Matrix(rows)
    found = symobs.robustness(observer)
    assert (found.condition_number, found.gain_norm) == pytest.approx((4.55, 6336.8), rel=1e-4)
    assert found.g == pytest.approx([1, 1, 1, 0.7573], abs=1e-4)
    assert found.rho[:, 3] == pytest.approx([0.3628, 0.1784, 0.6403], abs=1e-4)


def test_the_papers_printed_gains():
    first, second, fourth = (symobs.robustness(symobs.design(SPINDLE, gain=gain)) for gain in PAPER.values())
    assert (first.condition_number, first.gain_norm) == pytest.approx((1.6995, 6280.8), rel=1e-3)
    assert second.condition_number == pytest.approx(333, abs=0.5)
    assert (fourth.condition_number, fourth.right_condition_number) == pytest.approx((82.6, 97.3), abs=0.05)
    assert fourth.gain_norm == pytest.approx(11711.5, abs=0.1)
    assert fourth.g[np.argsort(-fourth.poles.real)] == pytest.approx([0.543, 0.492, 0.493, 0.497], abs=1e-3)
    assert first.peak[1] <= second.peak[1]
    assert first.integral[1] < second.integral[1]


@pytest.mark.parametrize(("number", "percents"), [(1, [0, 7.92, 6.08]), (2, [260.2, 37.9, 36.7])])
def test_the_table_of_steady_errors(number, percents):
    found = symobs.robustness(symobs.design(SPINDLE, gain=PAPER[number]), true_plant=WORN).steady_errors
    shares = [100 * found[fault].relative[1] for fault in ("model", "input_gain", "sensor_gain")]
    assert shares == pytest.approx(percents, abs=0.005 if number == 1 else 0.05)


def test_one_output_has_its_exact_gain():
    assert list(symobs.design(model("A = [0 100; 1 0]|C = [0 1]"), "eigenstructure", "-20+10i, -20-10i").gain) == [
        600,
        40,
    ]


def test_a_hidden_unstable_mode_is_refused():
    with pytest.raises(symobs.DesignError, match="the mode at 1 is unobservable"):
        symobs.design(model("A = eye(2)|C = [1 1]"), "eigenstructure", [-3, -4])


@pytest.mark.parametrize(
    ("text", "poles", "lengths"),
    [
        (str(SPINDLE), [-100] * 4, [2, 1, 1]),
        (str(SPINDLE), [-100, -100, -100, -7], [1, 1, 1, 1]),
        ("A = [0 1 0 0; 0 0 1 0; 0 0 0 0; 0 0 0 1]|C = [1 0 0 0; 0 0 0 1]", [-1, -1, -2, -2], [2, 1, 1]),
        ("A = [0 1 0 0; 0 0 1 0; 0 0 0 0; 0 0 0 1]|C = [1 0 0 0; 0 0 0 1]", [-1 + 1j, -1 - 1j] * 2, [2]),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("vectors", ["optimal", "singular"])
def test_repeated_poles_get_jordan_chains_where_needed(text, poles, lengths, vectors):
    observer = symobs.design(model(text), "eigenstructure", poles, vectors=vectors)
    _assert_places(observer, poles)
    assert sorted((length for _, length in observer.chains), reverse=True) == lengths
    assert (
        any("defective" in note for note in observer.notes) == (lengths[0] > 1) == (observer.condition_number == np.inf)
    )


@pytest.mark.parametrize("seed", range(24))
def test_any_request_is_met(seed):
    """Complex pairs, the plant's own poles, repeats, dependent outputs, hidden modes, and discrete time."""
    generator = random.Random(seed)
    size = generator.randint(2, 5)
    a, c, modes = random_pair(generator, size, generator.randint(1, 3), seed % 3)
    c = c.col_join(c[0, :] + c[-1, :]) if seed % 2 else c
    pairs, own = generator.randint(0, size // 2), list(sp.roots(a.charpoly(S), filter="Q"))
    poles = [-sp.S.Half + side * sp.I / 2 for side in (1, -1)] * pairs
    poles += generator.choices([-sp.S.Half, -sp.Rational(3, 4), *own], k=size - 2 * pairs)
    system = linear(a, c, sample_time=1 if seed % 4 == 3 else None)
    desired = sp.Matrix(a.rows, size, lambda *_: generator.randint(-99, 99))
    for vectors in ("optimal", desired):
        observer = symobs.design(system, "eigenstructure", poles, vectors=vectors)
        _assert_places(observer, poles + modes)
        assert sorted(observer.fixed_modes) == sorted(modes)


def test_a_hidden_mode_is_named_and_its_vector_is_chosen_too():
    observer = symobs.design(model("A = [0 0; 50 -1]|C = [1 0]"), "eigenstructure", [-2])
    assert "the mode at -1" in observer.notes[-1]
    assert observer.gain_values.ravel() == pytest.approx([2, 50], abs=1e-3)


def test_achievable_vectors_are_kept():
    vectors = symobs.design(SPINDLE, vectors="measure").eigenvectors.real
    assert symobs.design(SPINDLE, vectors=vectors).gain_values == pytest.approx(
        symobs.design(SPINDLE, vectors="measure").gain_values, abs=1e-6
    )


def test_the_users_complex_vectors_in_symbols():
    system = model("params a|A = [0 1; a 0]|C = eye(2)|poles -1+2j, -1-2j")
    for vectors in ("[1 1; 1j -1j]", "eye(2)"):
        assert symobs.design(system, vectors=vectors).error_matrix == sp.Matrix([[-1, -2], [2, -1]])


def test_the_measure_with_several_unmeasured_states():
    a, c, _ = random_pair(random.Random(1), 6, 2)
    _assert_places(symobs.design(linear(a, c), poles=range(-6, 0), vectors="measure"), range(-6, 0))


def test_the_gain_can_be_traded_against_the_condition_number():
    a, c, _ = random_pair(random.Random(2), 5, 3)
    free, small = (symobs.robustness(symobs.design(linear(a, c), poles=range(-5, 0), gain_weight=w)) for w in (0, 5))
    assert small.gain_norm < 0.9 * free.gain_norm
    assert small.condition_number > free.condition_number


def test_a_badly_scaled_system():
    a, c, _ = random_pair(random.Random(3), 5, 2)
    scale = sp.diag(*(sp.Integer(10) ** power for power in (-6, -3, 0, 3, 6)))
    observer = symobs.design(linear(scale * a * scale.inv(), c * scale.inv()), "eigenstructure", range(-5, 0))
    gain = scale.inv() * observer.gain.applyfunc(sp.Rational)
    assert np.sort(np.linalg.eigvals(floats(a - gain * c))) == pytest.approx(range(-5, 0), abs=1e-6)


@pytest.mark.parametrize("pole", [sp.Symbol("lam"), -1 + 2 * sp.I])
def test_the_three_routes_span_one_subspace(pole):
    system = model("params a|A = [0 1 0; 0 a 1; -1 0 2]|C = [1 0 0; 0 1 1]")
    a, c = _matrices(system)
    spaces = [symobs.eigenvector_subspace(system, pole, route) for route in ROUTES]
    for space in spaces:
        assert ((a.T - pole * sp.eye(3)) * space.basis - c.T * space.weights).applyfunc(sp.simplify).is_zero_matrix
        assert space.basis.rank(simplify=True) == 2


def test_a_pole_of_the_plant_needs_the_null_route():
    system = model("A = diag(-1, -2)|C = [1 1]")
    assert list(symobs.eigenvector_subspace(system, -1).basis) == [1, 0]
    with pytest.raises(symobs.InputError, match="route 'null'"):
        symobs.eigenvector_subspace(system, -1, "range")


@pytest.mark.parametrize(
    ("text", "poles", "count"),
    [
        ("params a|A = [0 1 0; 0 a 1; -1 0 2]|C = [1 0 0; 0 1 1]", [-1, -1 + sp.I, -1 - sp.I], 1),
        ("A = [0 1 0; 0 0 0; 1 0 -3]|C = [1 0 0; 0 1 0; 1 1 0]", [-1, -1], 2),
    ],
    ids=["pair", "hidden and repeated"],
)
def test_a_family_places_the_poles_and_has_all_the_freedom(text, poles, count):
    system = model(text)
    (a, c), family = _matrices(system), symobs.gain_family(system, poles)
    assert len(family.others) + 1 == count
    point = dict(zip([*family.parameters, expr("a")], sp.primerange(2, 99), strict=False))
    for member in (family, *family.others):
        assert (a - member.gain * c).subs(point).eigenvals() == {p: poles.count(p) for p in poles} | (
            {-3: 1} if count > 1 else {}
        )
    slopes = sp.Matrix(list(family.gain)).jacobian(family.parameters).subs(point)
    assert slopes.rank() == len(family.gain) - len(poles)


def test_the_papers_gain_is_in_the_family():
    family, observer = symobs.gain_family(SPINDLE), symobs.design(SPINDLE, vectors="measure")
    vectors = [(observer.error_matrix.T - pole * sp.eye(4)).nullspace()[0] for pole in SPINDLE.poles]
    assert family.gain.subs(sp.solve(family.vectors - sp.Matrix.hstack(*vectors), family.parameters)) == observer.gain


def test_the_published_problems(benchmark_data):
    for entry in json.loads((benchmark_data / "poles.json").read_text()).values():
        a, c = (sp.Matrix(entry[key]).T.applyfunc(lambda x: sp.Rational(repr(float(x)))) for key in "AB")
        poles = [complex(*pole) for pole in entry["poles"]]
        observer = symobs.design(linear(a, c), "eigenstructure", poles)
        if c.rows == 1:
            assert (a - observer.gain * c).charpoly(S).as_expr() == sp.expand(sp.Mul(*(S - int(p.real) for p in poles)))
            assert any("rounded to doubles" in note for note in observer.notes) == (a.rows == 4)
        else:
            found = np.linalg.cond(np.linalg.eig((floats(a) - observer.gain_values @ floats(c)).T)[1])
            peer = np.linalg.cond(scipy.signal.place_poles(floats(a).T, floats(c).T, poles).X)
            assert found <= min(1.001 * entry["best_found_kappa2"], peer * (1 + 1e-9))


@pytest.mark.parametrize("options", [{"method": "luenberger"}, {"method": "reduced"}], ids=str)
def test_the_analysis_agrees_with_a_simulation(options):
    system = model("params k = 2|inputs u|x1' = x2|x2' = -k*x1 - x2 + u|output y = x1 + u|initial x1 = 1, x2 = -3")
    observer = symobs.design(system, poles=[-1 + 3j, -1 - 3j], **options)
    found = symobs.robustness(observer, inputs=2, true_plant={"k": 3}, sensor_bias=0.1)
    run = symobs.simulate(observer, times=np.linspace(0, 25, 50_001))
    assert found.peak == pytest.approx(np.abs(run.estimate - run.x).max(axis=1), rel=1e-3, abs=1e-9)
    assert found.integral == pytest.approx(
        scipy.integrate.trapezoid(np.abs(run.estimate - run.x), run.t), rel=1e-3, abs=1e-9
    )
    assert found.worst_peak >= 1
    for fault, state, reading in (
        ("model", 2 / 3, 2 / 3 + 2),
        ("input_gain", 1.02, 1.02 + 2.04),
        ("sensor_bias", 1, 3.1),
    ):
        settled = symobs.simulate(observer.dynamics, times=[40], signals={"u": 2, "y": reading}).y[:, 0]
        assert found.steady_errors[fault].absolute == pytest.approx(settled - [state, 0], abs=1e-7)


def test_an_integrator_has_a_steady_error_for_an_input_bias_alone():
    found = symobs.robustness(symobs.design(example("ko-hong"), steady_state=True), input_bias=1)
    assert found.steady_errors["input_bias"].absolute == pytest.approx([-0.75, -0.25])
    assert np.isnan(found.steady_errors["sensor_gain"].absolute).all()
    assert found.covariance == pytest.approx(np.array([[3, 1], [1, 0.5]]))


def test_the_transient_keeps_within_its_bound():
    found = symobs.robustness(symobs.design(SPINDLE, gain=PAPER[2]))
    bound = found.condition_number * np.exp(-found.decay_rate * found.t) * np.linalg.norm(found.initial_error)
    assert (np.linalg.norm(found.error, axis=0) <= bound).all()
    closed = floats(found.observer.error_matrix)
    assert found.worst_peak == pytest.approx(
        max(np.linalg.norm(scipy.linalg.expm(closed * t), 2) for t in np.arange(0, 0.05, 2e-5)), rel=1e-3
    )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"vectors": "optimum"}, symobs.InputError, "Did you mean 'optimal'"),
        ({"vectors": "eye(3)"}, symobs.InputError, "must be 4×4"),
        ({"vectors": "ones(4)*1j"}, symobs.InputError, "real pole needs a real vector"),
        ({"vectors": "ones(4)", "poles": [-1, -1, -2, -3]}, symobs.DesignError, "desired vector 2"),
        ({"weights": [1, 1, 1, 1]}, symobs.InputError, "sum must be 1"),
        ({"vectors": "singular", "gain_weight": 1}, symobs.InputError, "'optimal' alone"),
        ({"route": "kernel"}, symobs.InputError, "no route"),
    ],
)
def test_bad_requests(options, error, words):
    with pytest.raises(error, match=words):
        symobs.design(SPINDLE, **options)


def test_the_commands(capsys, tmp_path):
    path = str(ROOT / "examples" / "spindle.sys")

    def answer(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    design = answer("report", path, "--vectors", "singular", "-o", str(tmp_path))["design"]
    assert (design["gain"], design["condition_number"]) == (None, pytest.approx(1.6995, abs=1e-4))
    assert np.array(design["achieved_poles"])[:, 0] == pytest.approx([-50, -200, -350, -500])
    assert len(answer("family", path)["parameters"]) == 12
    found = answer("compare", path, "--vectors", "measure", "--gain", PAPER[4], "--plot", str(tmp_path / "both.png"))
    assert [round(item["condition_number"], 1) for item in found["observers"].values()] == [4.6, 82.6]


def test_the_example_script(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / "spindle.py"), run_name="__main__")
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("x2: steady, model"))
    assert list(map(float, row.split()[4:6])) == pytest.approx([0, 260.2], abs=0.05)


def test_an_ill_conditioned_transient_is_right():
    system = model("A = diag(-1, -2, -3, -4, -5, -6, -7, -8)|C = ones(1, 8)")
    found = symobs.robustness(symobs.design(system, "eigenstructure", range(-28, -20)))
    assert (found.peak[0], found.integral[0]) == pytest.approx((5.627e5, 4.15e4), rel=2e-3)
    assert 1e11 < found.condition_number < 1e30


def test_other_values_reach_a_plant_that_was_sampled_in_numbers():
    system = model("params a = 2|A = [0 1 0; 0 0 1; -a -4 -3]|B = [0; 0; 1]|C = [1 0 0; 0 1 0]|poles -4, -5, -6")
    observer = symobs.design(system, "eigenstructure", discretise=0.1)
    settled = symobs.simulate(observer.dynamics, times=[40], signals={"u1": 1, "y1": "1/3", "y2": 0}).y[:, 0]
    for true in ({"a": 3}, system.with_values({"a": 3})):
        assert symobs.robustness(observer, true_plant=true).steady_errors["model"].absolute == pytest.approx(
            settled - [1 / 3, 0, 0]
        )


def test_a_true_plant_is_matched_by_name():
    observer = symobs.design(model("inputs u|p' = -p + u|q' = -2q + u|output y1 = p, y2 = q"), "eigenstructure")
    swapped = model("inputs u|q' = -2q + u|p' = -p + u|output y2 = q, y1 = p")
    assert not symobs.robustness(observer, true_plant=swapped).steady_errors["model"].absolute.any()


def test_a_drifting_state_that_drops_out_leaves_a_steady_error():
    observer = symobs.design(model("params b = 2|A = [0 1; 0 -b]|B = [0; 1]|C = [1 0]|poles -4, -5"), "luenberger")
    assert symobs.robustness(observer, true_plant={"b": 3}).steady_errors["model"].absolute == pytest.approx(
        [1 / 60, 7 / 60]
    )


def test_a_pole_at_a_fixed_mode_needs_no_jordan_block():
    observer = symobs.design(model("A = [0 0; 1 -2]|C = [1 0]|poles -2"), "eigenstructure")
    assert (observer.gain_values.ravel(), observer.condition_number) == (
        pytest.approx([2, 1]),
        pytest.approx(1, abs=1e-3),
    )


def test_values_that_make_poles_meet():
    system = model("params a = 1, b = 1|A = [0 1 0; 0 0 1; 0 0 0]|C = [1 0 0; 0 1 0]|poles -a, -b, -1")
    assert symobs.design(system, vectors="[1 2 3; 4 1 6; 7 9 1]").condition_number == np.inf
    assert len(symobs.gain_family(system).others) == 1


def test_a_large_system_whose_vectors_floats_cannot_hold():
    observer = symobs.design(
        linear(sp.Matrix(np.eye(18, k=1, dtype=int)), sp.eye(18)[[0, 16], :]), "eigenstructure", range(-18, 0)
    )
    assert np.real(observer.achieved_poles) == pytest.approx(range(-18, 0), rel=1e-3)

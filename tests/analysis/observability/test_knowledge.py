"""What the start, the sides of a switch and the pattern of a large model tell."""

import random

import numpy as np
import pytest
import sympy as sp

import symobs
from symobs.analysis.observability import sparsity
from tests.support import model

FRICTION = "params Fc, off|inputs F|v' = F - Fc*sign(v) - off|output y = v"


def test_a_parameter_that_is_the_first_reading_is_determined():
    plant = model("params k, dose|x' = -k*x|output y = x|initial x = dose")
    seen = symobs.observability(plant, "all")
    assert (seen.rank, seen.unobservable, seen.route) == (3, (), "finite field")
    assert "x = dose" in str(seen) and symobs.sensors(plant, "all").sets == ((),)
    with pytest.raises(symobs.DesignError, match="no use of 'initial'"):
        symobs.design(model("params k, dose|x' = -k*x|output y = x|initial x = dose|Q = 1|R = 1"), "ekf", unknown="all")


def test_a_tie_leaves_only_the_directions_that_keep_it():
    plant = model("params c, dose, k|x' = -k*x|output y = c*x|initial x = dose")
    seen = symobs.observability(plant, "all", targets="c*dose")
    (x,), (c, dose, _) = plant.states, plant.parameters
    assert (seen.rank, seen.unobservable, list(seen.targets.values())) == (3, ("x", "c", "dose"), [True])
    (direction,) = (item.components for item in seen.directions)
    assert direction[x] == direction[dose] and sp.cancel(direction[c] / direction[dose]) == -c / dose
    assert seen.combinations == (c * dose, x - dose)


@pytest.mark.parametrize("start", ["dose/V", "exp(dose)/V"])
def test_the_test_is_made_at_the_tied_start(start):
    """y(0) = x V is free of V only there."""
    seen = symobs.observability(model(f"params dose, V|x' = -x|output y = x*V|initial x = {start}"), "all")
    assert seen.unobservable == ("x", "V")


def test_a_start_at_rest_shows_less_than_any_other():
    text = "params k, d|x' = k - d*x|output y = x"
    assert symobs.observability(model(text), "all").is_observable
    assert symobs.observability(model(f"{text}|initial x = k/d"), "all").unobservable == ("k", "d")
    assert symobs.observability(model(f"{text}|initial x = 1"), "all").is_observable


@pytest.mark.parametrize(
    "text",
    [
        FRICTION,
        "params a, b|inputs F|v' = F - piecewise(a, v > 0, -b)|output y = v",
        "inputs F|v' = F - Fc*sign(v) - off|Fc' = 0|off' = 0|output y = v",
        "params Fc, off|inputs F|v' = F - Fc*sign(v) - off + log(2 + v^2) + log(4 + 2*v^2)|output y = v",
    ],
)
def test_the_two_sides_of_a_switch_determine_constants_together(text):
    seen = symobs.observability(model(text), "all")
    assert seen.is_observable and "each side" in str(seen)


@pytest.mark.parametrize(
    "text",
    [
        "params a, b, c|inputs u|v' = u - a*sign(v) - b*sign(tanh(v)) - c|output y = v",
        "params a, b|inputs u|assume 0 < v < 1|v' = u - a*sign(sin(v)) - b|output y = v",
    ],
)
def test_a_side_without_a_point_tells_nothing(text):
    assert symobs.observability(model(text), "all").unobservable == ("a", "b")


def test_a_side_that_the_constants_fix_tells_nothing_of_the_other():
    with pytest.raises(symobs.UndecidedError, match="depends on the side"):
        symobs.observability(model("params a, b, s|x' = piecewise(a, s*exp(x) > 0, b)|output y = x, w = s"), "all")


def test_a_filter_tells_friction_from_an_offset():
    plant = model(f"{FRICTION}|Q = 1e-3|R = 1e-4".replace("Fc, off", "Fc = 2, off = 1"))
    observer = symobs.design(plant, "ekf", unknown={"Fc": 1, "off": 0.5})
    assert any("each side of the switches" in note for note in observer.notes)
    truth = model(f"{FRICTION}|signal F = 1 + 8*sin(t)|initial v = 1".replace("Fc, off", "Fc = 2, off = 1"))
    run = symobs.simulate(truth, times=np.arange(0, 20, 0.01))
    found = symobs.estimate(observer, {"t": run.t, "F": 1 + 8 * np.sin(run.t), "y": run.x[0]})
    assert found.estimate[1:, -1] == pytest.approx([2, 1], abs=0.05)


@pytest.mark.parametrize(
    ("text", "hidden", "is_conclusive"),
    [
        (FRICTION.replace("off|", "off, b|", 1).replace("- off", "- off - b"), ("off", "b"), True),
        ("params a, b, s|inputs F|v' = F - a*sign(s) - b|output y = v|assume s != 0", ("a", "b", "s"), True),
        ("params v0|inputs F|v' = F - sign(v - v0)|output y = v", ("v0",), False),
        ("a' = -a|b' = -b|v' = a + b*sign(v)|output y = v", ("a", "b"), False),
    ],
)
def test_a_no_across_a_switch_needs_a_proof(text, hidden, is_conclusive):
    seen = symobs.observability(model(text), "all")
    assert (seen.unobservable, seen.is_conclusive) == (hidden, is_conclusive)
    assert ("do not determine" in str(seen)) == is_conclusive != ("undecided" in str(seen))
    assert not any(
        value.has(sp.sign) for item in seen.directions for value in item.components.values() if is_conclusive
    )


@pytest.mark.parametrize(
    "gate",
    [
        "(1/(1 + exp((V - h)/s)) - m)*cosh((V - h)/(2*s))",
        "tanh(V/3)*h - m*tanh(V/2)*s",
        "h*exp(-(V + 65)/18) - s*m*exp(-(V + 65)/80)/(1 + exp(-(V + 35)/10))",
    ],
)
def test_exponentials_of_one_argument_stay_in_the_finite_field(gate):
    seen = symobs.observability(model(f"params h, s|V' = m - V|m' = {gate}|output y = V"), "all")
    assert (seen.route, seen.rank) == ("finite field", 4)


def test_a_neuron_with_ten_gates_leaves_one_scale_open():
    gates = range(10)
    names = ", ".join(f"g{i}, E{i}, h{i}, s{i}, tau{i}" for i in gates)
    currents = " + ".join(f"g{i}*m{i}*(V - E{i})" for i in gates)
    rates = (f"m{i}' = (1/(1 + exp((V - h{i})/s{i})) - m{i})*cosh((V - h{i})/(2*s{i}))/tau{i}" for i in gates)
    text = f"params C, gL, EL, {names}|V' = -(gL*(V - EL) + {currents})/C|{'|'.join(rates)}|output y = V"
    seen = symobs.observability(model(text), "all")
    assert (seen.route, seen.rank, seen.dimension) == ("finite field", 63, 64)


def test_a_tie_between_exponentials_is_not_lost():
    text = "params a, b|x' = a*2*cosh(x + 1) + b*(exp(x)*exp(1) + exp(-x - 1))|output y = x"
    seen = symobs.observability(model(text), "all", targets="a + b")
    assert (seen.route, seen.rank, list(seen.targets.values())) == ("finite field", 2, [True])


@pytest.mark.parametrize("seed", range(40))
def test_the_pattern_gives_what_the_series_give(seed, monkeypatch):
    draw, size = random.Random(seed), 7
    links = [{i + 1} & {*range(size)} if draw.random() < 0.85 else set() for i in range(size)]
    links = [own | {draw.randrange(size) for _ in range(draw.choice([0, 0, 1]))} for own in links]
    lines = [f"x{i}' = -x{i}^2" + "".join(f" + x{j}*x{i}" for j in sorted(own)) for i, own in enumerate(links)]
    lines[draw.randrange(size)] += " + k"
    sensed = [0, *draw.sample(range(size), seed % 3)]
    plant = model("|".join(["params k", *lines, *(f"output y{n} = x{i}" for n, i in enumerate(sensed))]))
    found = []
    for limit in (60, 0):
        monkeypatch.setattr(sparsity, "_LARGEST_BY_SERIES", limit)
        seen = symobs.observability(plant, "all", targets="x3 + x6")
        found.append((seen.increments, seen.unobservable, dict(seen.targets)))
    assert found[0] == found[1]


def test_a_long_rod_is_proved_observable_but_for_what_lies_downstream():
    rod = [f"x{i}' = {f'x{i - 1}^2' if i else 1} - 2*x{i}^2 + {f'x{i + 1}^2' if i < 499 else 0}" for i in range(500)]
    seen = symobs.observability(model("|".join([*rod, "z' = x7", "output y = x0"])))
    assert (seen.rank, seen.unobservable, seen.error_probability) == (500, ("z",), 0)

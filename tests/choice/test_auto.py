"""The automatic choice, on plants in their own units."""

import dataclasses

import numpy as np
import pytest

import symobs
from symobs.limits import Deadline
from symobs.run.duration import plant_speed
from symobs.run.duration import usual_duration as horizon
from symobs.synthesis import trial
from tests.support import example, model

BUCK = "i' = (6 - v - 0.2*i)/22e-6|v' = (i - 10/v)/47e-6|output y = i|initial i = 2, v = 5"
RIGID_BODY = "a' = -0.5*b*c|b' = 0.7*a*c|c' = -0.3*a*b|output y = a|initial a = 1, b = 0.5, c = 0.8|Q = 0.01*eye(3)"
ORBIT = "r' = v|v' = r*w^2 - 3.986e14/r^2|w' = -2*v*w/r|output y = r|initial r = 7e6, v = 100, w = 1.1e-3"
HOUSE = "T' = 1.5e-3 + 2e-4*(W - T)|W' = 1e-5*(T - W) - 5e-14*(W^4 - 270^4)|output y = T|initial T = 290, W = 280"
HENON = "a[k+1] = 1 - 1.4*a^2 + b|b[k+1] = 0.3*a|output y = a|initial a = 0.1, b = 0.1"
SAMPLED = "q' = w|w' = -9.81*sin(q) - 0.1*w|output y = sin(q)|sample (y) every 0.05|initial q = 1"


@pytest.mark.parametrize(
    ("text", "method", "is_nearer"),
    [
        (BUCK, "lmi", False),
        (RIGID_BODY, "ekf", True),
        (ORBIT, "output-transformation", True),
        (HOUSE, "lmi", False),
        (SAMPLED, "ekf", False),
    ],
    ids=["buck", "rigid body", "orbit", "house", "sampled"],
)
def test_a_plant_gets_an_observer_that_converges(text, method, is_nearer):
    observer = symobs.design(model(text))
    assert observer.method == method
    assert observer.passed_over[0][0] == "normal-form"
    _assert_converges(observer, is_nearer)


def test_a_discrete_plant_gets_its_exact_form():
    observer = symobs.design(model(HENON))
    assert observer.method == "normal-form"
    _assert_converges(observer, False)
    _assert_converges(symobs.design(model(HENON), "lmi"), False)


def _assert_converges(observer, is_nearer):
    assert ("from the initial state" in " ".join(observer.notes)) == is_nearer
    run = symobs.simulate(observer, horizon(observer))
    errors = np.abs(run.estimate - run.x) / np.abs(run.x).max(axis=1, keepdims=True)
    assert errors[:, 0].max() > 0.01
    assert errors[:, -1].max() < 1e-4


@pytest.mark.parametrize(
    ("text", "method", "is_nearer"),
    [(BUCK, "high-gain", True), (ORBIT, "high-gain", True), (HOUSE, "high-gain", False), (HENON, "ekf", False)],
    ids=["buck", "orbit", "house", "henon"],
)
def test_an_observer_that_is_tuned_by_trial_converges(text, method, is_nearer):
    _assert_converges(symobs.design(model(text), method), is_nearer)


def test_cubic_damping_gets_a_witness_and_then_an_observer():
    observer = symobs.design(example("cubic-damping"))
    assert "(0, -6*x2) is not zero" in dict(observer.passed_over)["normal-form"]
    run = symobs.simulate(observer, 20)
    assert run.estimate[:, -1] == pytest.approx(run.x[:, -1], abs=1e-8)


def test_a_given_estimate_is_kept_and_its_failure_is_told():
    system = model(f"{RIGID_BODY}|estimate a = 0, b = 0, c = 0")
    observer = symobs.design(system)
    assert observer.plant.estimate == system.estimate
    assert "does not converge" in observer.notes[-1]


def test_an_exact_form_that_cannot_start_from_the_usual_estimate_starts_nearer():
    system = dataclasses.replace(example("gallery/reactor"), estimate={})
    observer = symobs.design(system)
    run = symobs.simulate(observer)
    assert observer.method == "output-transformation"
    assert run.estimate[:, 0] == pytest.approx([0.95 * 0.8, round(0.95 * 325)])
    assert run.estimate[:, -1] == pytest.approx(run.x[:, -1], rel=1e-3)


def test_the_speed_does_not_depend_on_the_units():
    wanted = np.sqrt(3 * 1.1e-3**2 - 2 * 3.986e14 / 7e6**3)
    assert plant_speed(model(ORBIT)) == pytest.approx(wanted, rel=0.05)
    assert plant_speed(model("a' = 1e9*b|b' = -1e-3*b|output y = a")) == pytest.approx(1e-3)


def test_a_trial_that_runs_out_of_time_has_not_failed():
    assert trial.tried(symobs.design(example("van-der-pol")), 10, Deadline(1e-9)).outcome == "slow"


def test_an_unobservable_plant_gets_a_sensor():
    system = model("inputs v, w|px' = v*cos(th)|py' = v*sin(th)|th' = w|output y = sqrt(px^2 + py^2)")
    with pytest.raises(symobs.DesignError, match=r"rank is 2 of 3.*A sensor for px, or for py, or for th"):
        symobs.design(system)


def test_a_sampling_that_hides_modes_gets_no_filter():
    with pytest.raises(symobs.DesignError, match="Change the period"):
        symobs.design(model("a' = pi*b|b' = -pi*a|output y = a|sample (y) every 1"))

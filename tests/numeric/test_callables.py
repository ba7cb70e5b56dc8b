import numpy as np
import pytest
from scipy.integrate import solve_ivp

import symobs
from tests.support import model

PLANT = "params a = 2|inputs u|x1' = 3|x2' = -a*sin(x1)*x2 + u*t|"
PLANT += "output y = x1^2 + 5u, one = 1|signal u = cos(t)|initial x2 = 1"


def test_one_point():
    found, x = symobs.Functions(model(PLANT), values={"a": 4}), [0.5, 2]
    assert found.f(2, x, [3]) == pytest.approx([3, 6 - 8 * np.sin(0.5)])
    assert found.f(2, x)[1] == pytest.approx(2 * np.cos(2) - 8 * np.sin(0.5))
    assert found.h(2, x, 3) == pytest.approx([15.25, 1])
    assert found.A(2, x) == pytest.approx(np.array([[0, 0], [-8 * np.cos(0.5), -4 * np.sin(0.5)]]))
    assert [m(2, x).tolist() for m in (found.B, found.C, found.D)] == [[[0], [2]], [[1, 0], [0, 0]], [[5], [0]]]


@pytest.mark.parametrize("name", "fhABCD")
def test_arrays_broadcast_with_their_constant_entries(name):
    function, generator = getattr(symobs.Functions(model(PLANT)), name), np.random.default_rng(0)
    t, x, u = generator.normal(size=(4, 1)), generator.normal(size=(2, 3)), generator.normal(size=(1, 4, 3))
    found = function(t, x, u)
    assert found.shape == (*function.shape, 4, 3)
    for i, j in np.ndindex(4, 3):
        assert found[..., i, j] == pytest.approx(function(t[i, 0], x[:, j], u[:, i, j]), rel=1e-14)
    assert function(0, [x[0], 1.0]).shape == (*function.shape, 3)


@pytest.mark.parametrize("vectorized", [False, True])
def test_they_fit_solve_ivp(vectorized):
    system = model(PLANT)
    found, run = symobs.Functions(system), symobs.simulate(system, times=[1, 2])
    solved = solve_ivp(
        found.f, (0, 2), [0, 1], "Radau", run.t, vectorized=vectorized, jac=found.A, rtol=1e-9, atol=1e-9
    )
    assert solved.y == pytest.approx(run.x, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, [1]), "needs 2 rows: x1 and x2"),
        ((0, [1, 2], [1, 2]), "needs 1 row"),
        ((0, "ab"), "numbers"),
        (([1, 2], np.ones((2, 3))), "broadcast"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.Functions(model(PLANT)).f(*arguments)

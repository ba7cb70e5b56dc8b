import pytest
import sympy as sp

from symobs.algebra.domain import Domain
from symobs.algebra.field import Field
from symobs.algebra.linear_pde import Contradiction, Jet, Unknown, solve_linear_pdes
from symobs.errors import UndecidedError

x, y = sp.symbols("x y")
A = Unknown(0, (x, y))


def _solution(*equations):
    """Each equation maps the orders of a derivative of a(x, y), or None, to its coefficient."""
    field = Field([x, y], Domain())
    linear = [{key and Jet(A, key): field.convert(sp.S(c)) for key, c in terms.items()} for terms in equations]
    (found,) = field.expressions(solve_linear_pdes(field, linear, [A], [x, y], {}))
    for terms in equations:
        residual = sum(c * (found.diff(x, key[0], y, key[1]) if key else 1) for key, c in terms.items())
        assert sp.simplify(residual) == 0
    return found


def test_a_compatible_system_is_solved():
    assert _solution({(1, 0): 1, None: -y * sp.cos(x)}, {(0, 2): 1, None: -6 * y}) == y * sp.sin(x) + y**3


def test_an_incompatible_system_names_its_equations():
    with pytest.raises(Contradiction) as caught:
        _solution({(1, 0): 1, None: -y}, {(0, 1): 1, None: x})
    assert caught.value.origins == {0, 1}


def test_a_differential_equation_is_eliminated_by_another():
    assert _solution({(1, 0): 1, (0, 0): 1, None: -sp.exp(x)}, {(1, 0): 1, (0, 0): -1}) == sp.exp(x) / 2


def test_an_ordinary_equation_gets_a_polynomial_or_stays_open():
    assert _solution({(1, 0): 1, (0, 0): 1, None: -(x**2)}) == x**2 - 2 * x + 2
    with pytest.raises(UndecidedError):
        _solution({(1, 0): 1, (0, 0): 1, None: -1 / x})

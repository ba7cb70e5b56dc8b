"""The exact stabilising solution, by spectral factorisation.

The Hamiltonian's characteristic polynomial is ±φ(s) φ(−s), where φ has the closed loop's poles. Once φ is known,
P follows from linear equations. The stabilising root is chosen by taking φ with positive coefficients.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import flint
import sympy as sp

from symobs.algebra import polynomials
from symobs.algebra.domain import Point
from symobs.algebra.exponential import NoClosedForm
from symobs.algebra.field import Vector
from symobs.algebra.matrices import ExactMatrix, beside, number_of
from symobs.algebra.precision import working_precision
from symobs.algebra.ring import Fraction, rational
from symobs.algebra.tower import Tower
from symobs.analysis.linear.modes import stability
from symobs.analysis.riccati.equation import COVARIANCE, GAIN, RiccatiEquation
from symobs.model.functions import real_power
from symobs.model.names import listed
from symobs.model.writer import is_short, text

Factors = list[tuple[Vector, int]]
Solution = dict[str, sp.ImmutableMatrix]

_MOST_TERMS, _MOST_TERMS_KEPT = 3000, 250
_MOST_OPERATIONS, _LONGEST_FACTORED = 2500, 500
_LARGEST_INTEGER = 10**45
_MOST_POLES = 4
_MOST_DIGITS = 600
_BITS = 4096


def in_radicals(equation: RiccatiEquation, values: Point) -> tuple[Solution, list[sp.Expr]]:
    """The solution, and the radicands that must be positive for it to stabilise. Raises NoClosedForm."""
    field = equation.a.field
    tower = Tower(field, values)
    with field.ring.limited(_MOST_TERMS):
        try:
            hamiltonian = equation.hamiltonian()
            even = hamiltonian.characteristic()[::2]
            factors = [(even, 1)] if _is_binomial(even) else polynomials.factors(field, even)
            stable = [(_stable_half(tower, factor), count) for factor, count in reversed(factors)]
            results = _verified(tower, equation, _covariance(tower, hamiltonian, stable), stable)
        except (ZeroDivisionError, NoClosedForm) as error:
            if tower.open_signs:
                signs = listed(map(text, tower.open_signs))
                raise NoClosedForm(f"it depends on the sign of {signs}, which an 'assume' line can settle") from None
            raise (
                error if isinstance(error, NoClosedForm) else NoClosedForm("its roots could not be kept apart")
            ) from None
        if sum(entry.size for name in (COVARIANCE, GAIN) for entry in results[name].entries) > _MOST_TERMS_KEPT:
            raise NoClosedForm("its formulas would be too long to be of use")
        solution = {
            name: matrix.as_sympy(lambda entry: _neat(tower.formula(entry))) for name, matrix in results.items()
        }
    require_short([*solution[COVARIANCE], *solution[GAIN]])
    return solution, tower.radicands


def require_short(formulas: Sequence[sp.Expr]) -> None:
    shared, rest = sp.cse(list(formulas))
    parts = [*rest, *(value for _, value in shared)]
    numbers = (number for part in parts for number in part.atoms(sp.Rational))
    if sp.count_ops(parts) > _MOST_OPERATIONS or any(max(abs(n.p), n.q) > _LARGEST_INTEGER for n in numbers):
        raise NoClosedForm("its formulas would be too long to be of use")


def _neat(formula: sp.Expr) -> sp.Expr:
    is_kept = formula.is_number or not is_short(formula, _LONGEST_FACTORED)
    return formula if is_kept else min(formula, sp.factor_terms(formula), key=sp.count_ops)


def _is_binomial(factor: Vector) -> bool:
    return len(factor) > 3 and not any(factor[1:-1])


def _stable_half(tower: Tower, factor: Vector) -> Vector:
    """The φ with its roots in the left half-plane for which ±φ(s) φ(−s) is the factor, a polynomial in s²."""
    field, degree = tower.field, len(factor) - 1
    if degree == 1:
        return [field.one, tower.sqrt(-factor[1])]
    if degree == 2:
        last = tower.sqrt(factor[2])
        return [field.one, tower.sqrt(last + last - factor[1]), last]
    if _is_binomial(factor):
        return _butterworth(tower, degree, -factor[-1] if degree % 2 else factor[-1])
    variable = sp.Dummy("s")
    for half, _ in polynomials.factors(field, [c for coefficient in factor for c in (coefficient, field.zero)][:-1]):
        formula = polynomials.expression(field, half, variable)
        if len(half) == degree + 1 and stability(formula, variable, field.domain, False) == (None, []):
            return half
    if degree == 3:
        return _cubic(tower, -factor[1], factor[2], -factor[3])
    raise NoClosedForm(f"the poles are the roots of an irreducible polynomial of degree {degree} in s^2")


def _butterworth(tower: Tower, degree: int, size: Fraction) -> Vector:
    """The poles lie evenly on a circle, as they do for a chain of integrators."""
    field, number = tower.field, tower.field.ring.constant
    tower.radicands.append(tower.formula(size))
    formula = real_power(tower.formula(size), sp.Rational(1, 2 * degree))
    radius = tower.adjoin([field.one, *[field.zero] * (2 * degree - 1), -size], formula)
    sine = 2 * sp.sin(sp.pi / (2 * degree))
    first = tower.adjoin(field.vector(sp.minimal_polynomial(sine, polys=True).monic().all_coeffs()), sp.expand(sine))
    # 2 sin((k + 2) a) = 2 cos(2 a) · 2 sin(k a) − 2 sin((k − 2) a)
    factors, before, now = [[field.one, radius]] * (degree % 2), -first, first
    for _ in range(degree // 2):
        factors.append([field.one, now * radius, radius * radius])
        before, now = now, (number(2) - first * first) * now - before
    return polynomials.product(field, factors)


def _cubic(tower: Tower, total: Fraction, pairs: Fraction, product: Fraction) -> Vector:
    """By Cardano's formula, for squared poles with these symmetric functions, of which one alone is real."""
    field, number = tower.field, tower.field.ring.constant
    p = pairs * number(1, 3) - total * total * number(1, 9)
    q = total**3 * number(1, 27) - total * pairs * number(1, 6) + product * number(1, 2)
    discriminant, side = q * q + p**3, tower.sign(q)
    if tower.sign(discriminant) != 1 or side is None:
        is_real = tower.sign(discriminant) == -1
        raise NoClosedForm(
            "the poles are three real roots of an irreducible cubic, which real radicals cannot write"
            if is_real
            else "the poles are the roots of a cubic, whose formula depends on a sign that the assumptions leave open"
        )
    last, formula, side = tower.sqrt(product), tower.formula, side or 1
    cube_root = (side * formula(q) + sp.sqrt(sp.factor_terms(formula(discriminant)))) ** sp.Rational(1, 3)
    real = formula(total) / 3 + side * (cube_root - formula(p) / cube_root)
    first = tower.adjoin(
        [field.one, field.zero, number(-2) * total, number(-8) * last, total * total - number(4) * pairs],
        sp.sqrt(real) + sp.sqrt(formula(total) - real + 2 * formula(last) / sp.sqrt(real)),
    )
    return [field.one, first, (first * first - total) * number(1, 2), last]


def _covariance(tower: Tower, hamiltonian: ExactMatrix, stable: Factors) -> ExactMatrix:
    """P = Y X⁻¹, where the columns of [X; Y] span the kernel of φ(−H)."""
    field, size, mirror = tower.field, hamiltonian.height // 2, -hamiltonian
    kernels = (mirror.in_polynomial(polynomials.product(field, [half] * count)).null_space() for half, count in stable)
    basis = beside(kernel.mapped(tower.rationalised) for kernel in kernels)
    if basis.width != size:
        raise ZeroDivisionError
    return basis[:size, :].T.solve(basis[size:, :].T).mapped(tower.rationalised)


def _verified(tower: Tower, equation: RiccatiEquation, p: ExactMatrix, stable: Factors) -> dict[str, ExactMatrix]:
    """Substitute: P is symmetric, it solves the equation, and each pole of A − L C is a root of φ."""
    field = tower.field
    results = {name: matrix.mapped(tower.rationalised) for name, matrix in equation.results(p).items()}
    poles = (equation.a - results[GAIN] @ equation.c).characteristic()
    if equation.is_discrete:
        poles = polynomials.from_the_disc(field, poles)
    wanted = polynomials.product(field, [half for half, count in stable for _ in range(count)])
    is_solution = (p - p.T).is_zero() and equation.residual(results[COVARIANCE], results[GAIN]).is_zero()
    if not is_solution or not field.all_zero(a - poles[0] * b for a, b in zip(poles, wanted, strict=True)):
        raise NoClosedForm("the formula that was found failed its check")
    return results


def in_algebraic_numbers(equation: RiccatiEquation) -> Solution:
    """For rational data: each entry as a root of its minimal polynomial. Raises NoClosedForm."""
    field, hamiltonian = equation.a.field, equation.hamiltonian()
    squares = flint.fmpq_poly([number_of(c) for c in reversed(hamiltonian.characteristic()[::2])])
    if squares.degree() > _MOST_POLES:
        raise NoClosedForm("its entries are algebraic numbers of too high a degree to be of use")
    with working_precision(_BITS):
        found = _primitive_element(squares)
    if found is None:
        raise NoClosedForm("its entries are algebraic numbers with too many digits to be of use")
    minimal, ball, coefficients = found
    _require_few_digits(minimal.numer())
    tower, symbol = Tower(field), sp.Dummy("theta")

    def element(polynomial: Any, point: Fraction) -> Fraction:
        return polynomials.value(field, field.vector(map(rational, reversed(polynomial.coeffs()))), point)

    theta = tower.adjoin(field.vector(map(rational, reversed(minimal.coeffs()))), symbol)
    stable = [([element(coefficient, theta) for coefficient in coefficients], 1)]
    results = _verified(tower, equation, _covariance(tower, hamiltonian, stable), stable)
    with working_precision(_BITS):
        return {
            name: matrix.as_sympy(lambda entry: _as_root(sp.Poly(tower.formula(entry), symbol), minimal, ball))
            for name, matrix in results.items()
        }


def _primitive_element(squares: Any) -> tuple[Any, Any, list[Any]] | None:
    """The minimal polynomial of a number θ, its value, and φ's coefficients as polynomials in θ.

    Sums over all choices of the poles' signs are integers, and so can be read off balls. None if they are too large.
    """
    scale = int(squares.denom())
    poles = [scale * root.sqrt() for root, count in squares.complex_roots() for _ in range(count)]
    choices = [
        flint.acb_poly.from_roots([-sign * pole for sign, pole in zip(signs, poles, strict=True)]).coeffs()[::-1]
        for signs in itertools.product((1, -1), repeat=len(poles))
    ]
    thetas = [choice[1] for choice in choices]  # the stable choice has the largest sum, so it is a simple root
    whole = flint.acb_poly.from_roots(thetas).unique_fmpz_poly()
    others = [flint.acb_poly.from_roots(thetas[:i] + thetas[i + 1 :]) for i in range(len(thetas))]
    numerators = [
        sum(
            (choice[k] * other for choice, other in zip(choices, others, strict=True)), flint.acb_poly([])
        ).unique_fmpz_poly()
        for k in range(len(poles) + 1)
    ]
    if whole is None or any(numerator is None for numerator in numerators):
        return None
    vanishing = [factor for factor, _ in whole.factor()[1] if 0 in flint.acb_poly(factor)(thetas[0])]
    if len(vanishing) != 1:
        return None
    minimal = flint.fmpq_poly(vanishing[0])
    _, inverse, _ = flint.fmpq_poly(whole.derivative()).xgcd(minimal)
    coefficients = [flint.fmpq_poly(n) * inverse % minimal / scale**k for k, n in enumerate(numerators)]
    return minimal, thetas[0].real, coefficients


def _as_root(entry: sp.Poly, minimal: Any, theta: Any) -> sp.Expr:
    """The value of a polynomial in θ, as the right one of the real roots of its own minimal polynomial."""
    polynomial = flint.fmpq_poly([flint.fmpq(c.p, c.q) for c in reversed(entry.all_coeffs())])
    degree, x = minimal.degree(), flint.fmpq_poly([0, 1])
    multiples = [_padded((polynomial * x**power % minimal).coeffs(), degree) for power in range(degree)]
    own = flint.fmpq_mat(multiples).minpoly().numer()
    _require_few_digits(own)
    value = flint.arb_poly(polynomial)(theta)
    real_roots = sorted((root.real for root, _ in own.complex_roots() if root.imag == 0), key=lambda ball: ball.mid())
    places = [place for place, root in enumerate(real_roots) if root.overlaps(value)]
    if len(places) != 1:
        raise NoClosedForm("two roots could not be told apart")
    return sp.rootof(sp.Poly([int(c) for c in reversed(own.coeffs())], sp.Symbol("x")), places[0], radicals=True)


def _require_few_digits(polynomial: Any) -> None:
    if sum(math.log10(abs(int(c)) + 1) for c in polynomial.coeffs()) > _MOST_DIGITS:
        raise NoClosedForm("its entries are algebraic numbers with too many digits to be of use")


def _padded(coefficients: Sequence[Any], length: int) -> list[Any]:
    return [*coefficients, *[0] * (length - len(coefficients))]

"""The published Riccati problems, and their solutions by Kleinman's iteration in 80 digits. No code is symobs's."""

import json
from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.linalg
import sympy as sp


@dataclass
class Problem:
    """Posed for the filter. The matrices A, C, Q and R are exact decimals."""

    matrices: list
    is_discrete: bool

    @property
    def arrays(self):
        return [np.array(matrix, dtype=float) for matrix in self.matrices]


def problems(path):
    """Those with Q ⪰ 0 and R ≻ 0."""
    found = {}
    for name, entry in json.loads(path.read_text(), parse_float=sp.Rational).items():
        a, b, q, r = (sp.Matrix(entry[key]) for key in "ABQR")
        if q.is_positive_semidefinite and r.is_positive_definite:
            found[name] = Problem([a.T, b.T, q, r], entry["kind"] == "dare")
    return found


def by_scipy(a, c, q, r, is_discrete):
    return (scipy.linalg.solve_discrete_are if is_discrete else scipy.linalg.solve_continuous_are)(a.T, c.T, q, r)


def true_solution(problem):
    """From any stabilising gain the iteration keeps the loop stable, and converges to the stabilising solution."""
    with mpmath.workdps(80):
        a, c, q, r = (mpmath.matrix(matrix.evalf(80).tolist()) for matrix in problem.matrices)
        p, one = mpmath.matrix(by_scipy(*problem.arrays, problem.is_discrete).tolist()), mpmath.eye(a.rows)
        for _ in range(40):
            gain = a * p * c.T * (c * p * c.T + r) ** -1 if problem.is_discrete else p * c.T * r**-1
            closed, total = a - gain * c, q + gain * r * gain.T
            if not problem.is_discrete:
                inverse = (one - closed) ** -1
                closed, total = inverse * (one + closed), 2 * inverse * total * inverse.T
            # Smith's sum, which converges only if the loop is stable.
            for _ in range(80):
                closed, total = closed * closed, total + closed * total * closed.T
                if mpmath.mnorm(closed, 1) < 1e-40:
                    break
            else:
                raise ArithmeticError("The gain does not stabilise.")
            p, change = total, mpmath.mnorm(total - p, "f")
            if change < 1e-25 * mpmath.mnorm(p, "f"):
                return p
    raise ArithmeticError("The iteration did not converge.")


def relative_error(found, truth):
    with mpmath.workdps(80):
        return float(mpmath.mnorm(mpmath.matrix(found.tolist()) - truth, "f") / mpmath.mnorm(truth, "f"))

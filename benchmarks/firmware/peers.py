"""The same discrete extended Kalman filter as straight-line C, and on Eigen's matrices of fixed size.

Both have the parameters as numbers, check nothing, and take R as diagonal.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.codegen.ast import float32, real
from sympy.printing.c import C99CodePrinter


class _Printer(C99CodePrinter):
    def _print_Pow(self, power: Any) -> str:
        if power.exp.is_Integer:
            product = "*".join([f"({self._print(power.base)})"] * abs(int(power.exp)))
            return f"({product})" if power.exp > 0 else f"(1.0f/({product}))"
        return str(super()._print_Pow(power))

    def _print_Rational(self, number: Any) -> str:
        return f"{float(number):.9e}f"

    _print_Integer = _print_Half = _print_Rational


def _block(assignments: Iterable[tuple[str, Any]], stem: str) -> str:
    """All the values are worked out before any is assigned."""
    targets, values = zip(*assignments, strict=True)
    printed = _Printer({"type_aliases": {real: float32}, "user_functions": {"wrap": "wrap"}}).doprint
    shared, reduced = sp.cse(list(map(sp.sympify, values)), sp.numbered_symbols(stem))
    lines = [f"const float {name} = {printed(value)};" for name, value in shared]
    lines += [f"const float {stem}_{k} = {printed(value)};" for k, value in enumerate(reduced)]
    return "\n".join([*lines, *(f"{target} = {stem}_{k};" for k, target in enumerate(targets))]) + "\n"


class _Model:
    def __init__(self, system: Any) -> None:
        self.n, self.m = n, _ = len(system.states), len(system.outputs)
        x = [sp.Symbol(f"x[{i}]") for i in range(n)]
        names = dict(zip(system.states, x, strict=True)) | {
            u: sp.Symbol(f"u[{i}]") for i, u in enumerate(system.inputs)
        }
        self.f, self.h, self.w, self.r, self.p0 = (
            sp.Matrix(item).xreplace(names).subs(dict(system.values))
            for item in (system.f, system.h, *(system.noise[key] for key in ("Q", "R", "P0")))
        )
        self.a, self.c = self.f.jacobian(x), self.h.jacobian(x)
        self.first = [(f"x[{i}]", system.estimate.get(state, 0)) for i, state in enumerate(system.states)]
        self.errors = [
            sp.Function("wrap")(sp.Symbol(f"y[{k}]") - h) if h.has(sp.atan2) else sp.Symbol(f"y[{k}]") - h
            for k, h in enumerate(self.h)
        ]


_HEAD = """#include <math.h>
static inline float wrap(float angle) { return angle - 6.2831853f*floorf(angle*0.15915494f + 0.5f); }
"""


def straight_line(system: Any) -> dict[str, str]:
    """It keeps P's upper triangle, and takes the readings one at a time, each at the latest estimate."""
    model = _Model(system)
    n, upper = model.n, [(i, j) for i in range(model.n) for j in range(i, model.n)]
    p = sp.Matrix(n, n, lambda i, j: sp.Symbol(f"P[{upper.index((min(i, j), max(i, j)))}]"))

    def named(matrix: Any, stem: str) -> tuple[Any, list[tuple[str, Any]]]:
        own = sp.Matrix(
            *matrix.shape, lambda i, j: matrix[i, j] if matrix[i, j].is_number else sp.Symbol(f"{stem}{i}_{j}")
        )
        return own, [(f"const float {name}", value) for name, value in zip(own, matrix, strict=True) if name.is_Symbol]

    body = ""
    for k in range(model.m):
        row, entries = named(model.c[k, :], "H")
        seen = [sp.Symbol(f"b{i}") for i in range(n)]
        body += "{\n" + _block([*entries, ("const float e", model.errors[k])], "h")
        body += _block(((f"const float b{i}", value) for i, value in enumerate(p * row.T)), "c")
        body += _block([("const float s", 1 / (row.dot(seen) + model.r[k, k]))], "d")
        body += "".join(f"const float k{i} = b{i}*s;\nx[{i}] += k{i}*e;\n" for i in range(n))
        body += "".join(f"{p[i, j]} -= k{i}*b{j};\n" for i, j in upper) + "}\n"
    a, entries = named(model.a, "F")
    moved = (a * p) * a.T + model.w
    body += f"for (int i = 0; i < {n}; i++) estimate[i] = x[i];\n"
    body += _block([*entries, *((f"x[{i}]", value) for i, value in enumerate(model.f))], "f")
    body += _block(((str(p[place]), moved[place]) for place in upper), "p")
    start = _block([*model.first, *((str(p[place]), model.p0[place]) for place in upper)], "z")
    return {
        "peer.c": f"""{_HEAD}static float x[{n}], estimate[{n}], P[{len(upper)}];
void filter_start(void) {{ {start} }}
int filter_step(const float *y, const float *u) {{ {body} return 0; }}
const float *filter_estimate(void) {{ return estimate; }}
"""
    }


def eigen(system: Any) -> dict[str, str]:
    model = _Model(system)
    n, m = model.n, model.m

    def entries(name: str, matrix: Any) -> list[tuple[str, Any]]:
        return [(f"{name}({i}, {j})", value) for (i, j), value in sp.Matrix(matrix).todok().items()]

    start = _block([*model.first, *entries("P", model.p0), *entries("W", model.w), *entries("R", model.r)], "z")
    return {
        "peer.cpp": f"""#include <Eigen/Dense>
{_HEAD}using Eigen::Matrix;
static Matrix<float, {n}, 1> x, estimate;
static Matrix<float, {n}, {n}> P, W, F;
static Matrix<float, {m}, {n}> H;
static Matrix<float, {m}, {m}> R;
extern "C" void filter_start(void) {{ P.setZero(); {start} }}
extern "C" int filter_step(const float *y, const float *u) {{
Matrix<float, {m}, 1> e;
{_block([*entries("H", model.c), *entries("e", model.errors)], "h")}
const Matrix<float, {n}, {m}> B = P * H.transpose(), K = B * (H * B + R).inverse();
estimate = x += K * e;
P -= K * B.transpose();
{_block([*entries("F", model.a), *((f"x[{i}]", value) for i, value in enumerate(model.f))], "f")}
P = F * P * F.transpose() + W;
P.triangularView<Eigen::StrictlyLower>() = P.transpose();
return 0; }}
extern "C" const float *filter_estimate(void) {{ return estimate.data(); }}
"""
    }

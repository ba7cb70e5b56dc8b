"""Systems with known answers, disguises for them, and checks in plain sympy that share no code with symobs."""

import itertools
import random
from pathlib import Path

import numpy as np
import sympy as sp

import symobs

ROOT = Path(__file__).parent.parent
T = sp.Symbol("t")


def example(name):
    return symobs.load(ROOT / "examples" / f"{name}.sys")


def model(text):
    """A model whose lines are separated by bars."""
    return symobs.parse(text.replace("|", "\n"))


def expr(text):
    """An expression in plain symbols, whatever sympy makes of names like I or gamma."""
    names = {name: sp.Symbol(name) for name in ("I", "S", "E", "N", "Q", "beta", "gamma")}
    return sp.sympify(text, locals=names, rational=True)


def same(left, right):
    if isinstance(right, str):
        right = expr(right)
    if isinstance(right, list | tuple):
        return len(left) == len(right) and all(same(a, b) for a, b in zip(left, right, strict=True))
    return sp.simplify(left - right) == 0


def polynomial(generator, symbols, degree=2, terms=2):
    if not symbols:
        return sp.S.Zero
    monomials = (sp.Mul(*generator.choices(symbols, k=generator.randint(1, degree))) for _ in range(terms))
    return sp.Add(*(generator.choice([-2, -1, 1, 2]) * monomial for monomial in monomials))


def random_normal_form(generator, chains, extras=(), degree=2, wrap=None):
    """z' = A z + γ(y), where γ may also hold the symbols `extras`, and terms passed through `wrap`."""
    z = sp.symbols(f"z1:{sum(chains) + 1}")
    ends = list(itertools.accumulate(chains))
    y = [z[end - 1] for end in ends]
    f = []
    for place in range(len(z)):
        injection = polynomial(generator, [*y, *extras], degree)
        if wrap and generator.random() < 0.5:
            injection += generator.choice(wrap)(generator.choice(y))
        f.append(injection + (z[place - 1] if place and place not in ends else 0))
    inputs = [symbol for symbol in extras if symbol.name == "u"]
    return symobs.System(z, f, y, inputs=inputs)


def disguised(generator, system, mix=True, extras=(), wrap=None):
    """The system after a random triangular change of coordinates, and a linear one. `extras` may enter them."""
    size = len(system.states)
    x = list(sp.symbols(f"x1:{size + 1}"))
    order = generator.sample(x, size)
    images = []
    for place, state in enumerate(order):
        bend = polynomial(generator, order[:place], terms=1)
        bend = generator.choice(wrap)(bend) if wrap and generator.random() < 0.5 else bend
        images.append(state + bend * generator.choice([1, *extras]))
    if mix and size > 1:
        first, second = generator.sample(x, 2)
        images = [image.subs(first, first + 2 * second) for image in images]
        first, second = generator.sample(range(size), 2)
        images[first] -= images[second]
    generator.shuffle(images)
    change, column = dict(zip(system.states, images, strict=True)), sp.Matrix(images)
    f = _unimodular_inverse(column.jacobian(x)) * (sp.Matrix(system.f).xreplace(change) - column.diff(T))
    return symobs.System(x, f, [reading.xreplace(change) for reading in system.h], inputs=system.inputs)


def _unimodular_inverse(matrix):
    calls = {call: sp.Dummy() for call in matrix.atoms(sp.Function)}
    inverse = matrix.xreplace(calls).to_DM().to_field().inv().to_Matrix()
    return inverse.xreplace({dummy: call for call, dummy in calls.items()})


def assert_is_normal_form(form, offset=0):
    """Substitute T and γ into the form at random points, with 40 digits."""
    assert form.verdict == "yes", form.reason
    system = form.system
    real = {s: sp.Symbol(s.name, real=True) for s in (*system.states, *system.inputs, *system.parameters, T)}
    readings = dict(zip(system.outputs, system.h, strict=True))
    z, f = sp.Matrix(form.transformation).xreplace(real), sp.Matrix(system.f).xreplace(real)
    gamma = sp.Matrix(form.injection).xreplace(readings).xreplace(real)
    jacobian, drift = z.jacobian([real[state] for state in system.states]), z.diff(real[T])
    assert not z.has(*(real[u] for u in system.inputs))
    assert not sp.Matrix(form.feedthrough).has(*system.states)
    ends, generator = list(itertools.accumulate(form.chains)), random.Random(0)
    for _ in range(2):
        point = {symbol: sp.Float(offset + generator.uniform(0.2, 0.9), 40) for symbol in real.values()}

        def at(matrix, point=point):
            return sp.Matrix(matrix).xreplace(real).xreplace(point).evalf(40)

        shifted = [at(z)[place - 1] if place and place not in ends else 0 for place in range(len(z))]
        assert (at(jacobian) * at(f) + at(drift) - sp.Matrix(shifted) - at(gamma)).norm() < 1e-20
        measured = at(system.h) - at(form.feedthrough)
        assert all(abs(measured[j] - at(z)[end - 1]) < 1e-20 for j, end in enumerate(ends) if form.chains[j])
        assert abs(at(jacobian).det(method="lu")) > 1e-12


def floats(matrix):
    return np.array(sp.Matrix(matrix).evalf(20).tolist(), dtype=float)


def linear(a, c, b=None, **fields):
    x, u = sp.Matrix(sp.symbols(f"x1:{a.rows + 1}")), sp.symbols(f"u1:{1 if b is None else b.cols + 1}")
    return symobs.System(x, a * x if b is None else a * x + b * sp.Matrix(u), c * x, inputs=u, **fields)


def random_pair(generator, size, outputs, hidden=0):
    """An observable pair of this size with `hidden` stable modes that no output sees, in mixed coordinates."""

    def matrix(rows, columns):
        return sp.Matrix(rows, columns, lambda *_: generator.randint(-3, 3))

    while True:
        a, c, change = matrix(size, size), matrix(outputs, size), matrix(size + hidden, size + hidden)
        if sp.Matrix.vstack(*(c * a**k for k in range(size))).rank() == size and change.det():
            break
    if not hidden:
        return a, c, []
    modes = [-sp.Rational(generator.randint(1, 3), 4) for _ in range(hidden)]
    whole = sp.diag(a, *modes)
    whole[size:, :size] = matrix(hidden, size)
    return change.inv() * whole * change, c.row_join(sp.zeros(outputs, hidden)) * change, modes

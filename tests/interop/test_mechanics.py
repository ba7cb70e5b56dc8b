import pytest
import sympy as sp
from sympy.physics import mechanics as me

import symobs
from tests.support import same

x, theta, v, omega, force = me.dynamicsymbols("x theta v omega F")
M, m, g = sp.symbols("M m g")
length = sp.Symbol("l", positive=True)
N = me.ReferenceFrame("N")


def _particle(name, mass, velocity):
    point = me.Point(name)
    point.set_vel(N, velocity)
    return me.Particle(name, point, mass)


def _cart_pole_by_kane():
    cart = _particle("cart", M, v * N.x)
    bob = _particle("bob", m, v * N.x + length * omega * (sp.cos(theta) * N.x + sp.sin(theta) * N.y))
    method = me.KanesMethod(N, [x, theta], [v, omega], kd_eqs=[x.diff() - v, theta.diff() - omega])
    method.kanes_equations([cart, bob], [(cart.point, force * N.x), (bob.point, -m * g * N.y)])
    return method


def _lagrange(lagrangian, coordinates, **options):
    method = me.LagrangesMethod(lagrangian, coordinates, **options)
    method.form_lagranges_equations()
    return method


def _cart_pole_by_lagrange():
    across, up = (x + length * sp.sin(theta)).diff(me.dynamicsymbols._t), length * sp.sin(theta) * theta.diff()
    kinetic = 0.5 * M * x.diff() ** 2 + 0.5 * m * (across**2 + up**2)
    return _lagrange(kinetic + m * g * length * sp.cos(theta) + force * x, [x, theta])


@pytest.mark.parametrize(
    ("build", "speeds"), [(_cart_pole_by_kane, "v omega"), (_cart_pole_by_lagrange, "x_dot theta_dot")]
)
def test_the_cart_pole_has_the_textbook_equations(build, speeds):
    outputs = {"position": "x", "gyro": theta.diff(), "accelerometer": x.diff().diff()}
    system = symobs.from_mechanics(build(), outputs, values={M: 2, "g": 9.81})
    assert system.states == sp.symbols(f"x theta {speeds}")
    (position, angle, speed, rate), (push,) = system.states, system.inputs
    sin, cos = sp.sin(angle), sp.cos(angle)
    acceleration = (push + m * sin * (length * rate**2 + g * cos)) / (M + m * sin**2)
    assert same(system.f, [speed, rate, acceleration, -(acceleration * cos + g * sin) / length])
    assert same(system.h, [position, rate, acceleration])
    assert system.values == {M: 2, g: sp.Rational(981, 100)}
    assert [str(item) for item in (push, *system.outputs, *system.assumptions)] == ["F", *outputs, "l > 0"]
    assert symobs.parse(str(system)) == system


@pytest.mark.parametrize("auxiliary", [[], [me.dynamicsymbols("lift")]])
def test_a_velocity_constraint_removes_its_speed(auxiliary):
    """A bead on the parabola y = x²/2, whose height is held by its rate."""
    y, w = me.dynamicsymbols("y w")
    bead = _particle("bead", m, v * N.x + w * N.y)
    rates = [x.diff() - v, y.diff() - w]
    held = {"u_dependent": [w], "velocity_constraints": [w - x * v - sum(auxiliary)], "u_auxiliary": auxiliary}
    method = me.KanesMethod(N, [x, y], [v], kd_eqs=rates, **held)
    method.kanes_equations([bead], [(bead.point, -m * g * N.y)])
    system = symobs.from_mechanics(method, [w])
    assert (system.states, system.inputs) == (sp.symbols("x y v"), ())
    assert same([*system.f, *system.h], ["v", "x*v", "-x*(g + v**2)/(1 + x**2)", "x*v"])


def test_latex_names_become_plain():
    angle, stiffness = me.dynamicsymbols(r"\phi_{1}"), sp.Symbol(r"\kappa")
    method = _lagrange(angle.diff() ** 2 - stiffness * angle**2, [angle])
    system = symobs.from_mechanics(method, angle, values={stiffness: 2})
    assert same(system.f, ["phi_1_dot", "-kappa*phi_1"])
    assert system.values == {sp.Symbol("kappa"): 2}


def _holonomic_kane():
    return me.KanesMethod(
        N,
        [x],
        [v],
        kd_eqs=[x.diff() - v, theta.diff() - omega],
        q_dependent=[theta],
        configuration_constraints=[x - theta],
        u_dependent=[omega],
        velocity_constraints=[v - omega],
    )


FREE = x.diff() ** 2


@pytest.mark.parametrize(
    ("build", "outputs", "words"),
    [
        (lambda: "pendulum", x, "KanesMethod or a LagrangesMethod"),
        (lambda: me.LagrangesMethod(FREE, [x]), x, "form_lagranges_equations"),
        (lambda: me.KanesMethod(N, [x], [v], kd_eqs=[x.diff() - v]), x, "kanes_equations"),
        (lambda: me.KanesMethod(N, [x], [v]), x, "kd_eqs"),
        (_holonomic_kane, x, "holonomic"),
        (lambda: _lagrange(FREE + theta.diff() ** 2, [x, theta], hol_coneqs=[x - theta]), x, "multipliers"),
        (lambda: _lagrange(FREE - theta**2, [x, theta]), x, "singular"),
        (lambda: _lagrange((x.diff() + force.diff()) ** 2, [x]), x, "prescribed motion"),
        (lambda: _lagrange(FREE, [x]), sp.Function("sensor")(x), "sensor.* has no formula"),
        (lambda: _lagrange(FREE - sp.Symbol("x") * x, [x]), x, "named 'x'"),
        (lambda: _lagrange(FREE, [x]), "x_dott", "Did you mean 'x_dot'"),
        (lambda: _lagrange(FREE, [x]), x * N.x, "Expected a number or a sympy expression"),
        (lambda: _lagrange(FREE, [x]), [], "no outputs"),
    ],
)
def test_refusals_name_the_cause(build, outputs, words):
    with pytest.raises(symobs.InputError, match=words):
        symobs.from_mechanics(build(), outputs)

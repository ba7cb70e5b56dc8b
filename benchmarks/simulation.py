"""A plant with its observer: `simulate` beside python-control, solve_ivp, CVODES and heyoka, at equal achieved error.

python benchmarks/simulation.py [--quick] [PROBLEM ...]

Each solver gets the loosest tolerance, in half decades, at which its error is within the target. Every call has a new
value of the model's first parameter and a new initial state. All solvers are warm, and each time is the least of
several. With --quick, python-control is left out.
"""

from __future__ import annotations

import itertools
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import control
import heyoka
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import symobs

EXAMPLES = Path(__file__).parent.parent / "examples"
TARGET, SAMPLES, ROUNDS, SECONDS = 1e-9, 101, 8, 0.08
TOLERANCES = [10 ** (-k / 2) for k in range(12, 28)]
Solver = Callable[[float], Callable[[], Any]]

PENDULUM = """params g = 9.81
inputs u
x1' = x2
x2' = -g*sin(x1) - 0.2*x2 + {}
output y = x1
signal u = cos(t)
initial x1 = 2.5
"""
# Factors so near to 1 that one solution is the truth for all of them.
NUDGES = itertools.cycle((1 + 1e-14 * np.random.default_rng(0).uniform(-1, 1, 1009)).tolist())


def chain(masses: int) -> symobs.System:
    lines = [
        "params push = 1",
        "inputs u",
        "force' = 5*(u - force)",
        "signal u = push*sin(t)",
        "initial q1 = 1",
        f"output y1 = q1, y2 = q{masses}",
    ]
    for i in range(1, masses + 1):
        left, right = f"q{i - 1}" if i > 1 else "0", f"q{i + 1}" if i < masses else "force"
        lines += [f"q{i}' = v{i}", f"v{i}' = 4*({left} - 2*q{i} + {right}) - 0.05*v{i}"]
    return symobs.parse("\n".join([*lines, f"Q = eye({2 * masses + 1})", "R = eye(2)"]))


# The observer, and the end of the run.
PROBLEMS: dict[str, tuple[Callable[[], symobs.Observer], float]] = {
    "pendulum": (lambda: symobs.design(symobs.parse(PENDULUM.format("u"))), 50),
    "Rössler": (lambda: symobs.design(symobs.load(EXAMPLES / "rossler.sys")), 50),
    "flexible joint": (lambda: symobs.design(symobs.load(EXAMPLES / "gallery/flexible-joint.sys"), theta=20), 20),
    "Lorenz, with Riccati": (lambda: symobs.design(symobs.load(EXAMPLES / "gallery/lorenz.sys"), "ekf"), 5),
    "chain of masses": (lambda: symobs.design(chain(12), "kalman"), 50),
    "stiff actuator": (
        lambda: symobs.design(symobs.parse(PENDULUM.format("x3") + "x3' = 1e5*(u - x2/10 - x3)"), poles="-2, -3, -1e5"),
        50,
    ),
}


@dataclass
class Equations:
    """Plant and observer as one system, for the peers. They get the upper triangle of a covariance."""

    t: sp.Symbol
    states: list[sp.Symbol]
    rates: list[sp.Expr]
    start: Any
    parameter: sp.Symbol
    value: float

    @staticmethod
    def of(observer: Any) -> Equations:
        plant, own, recursion = observer.plant, observer.dynamics, observer.recursion
        states, rates, first = [*plant.states, *own.states], [*plant.f, *own.f], symobs.simulate(observer, times=[0])
        start = [*first.x[:, 0], *first.observer_state[:, 0]]
        if recursion is not None:
            size = len(own.states)
            p, upper = sp.Matrix(size, size, lambda i, j: sp.Symbol(f"P{min(i, j)}_{max(i, j)}")), np.triu_indices(size)
            gain = p * recursion.C.T * recursion.R.inv()
            riccati = recursion.A * p + p * recursion.A.T + recursion.W - gain * recursion.C * p
            rates = [rate.xreplace(dict(zip(recursion.gains, gain, strict=True))) for rate in rates]
            states += [p[place] for place in zip(*upper, strict=True)]
            rates += [riccati[place] for place in zip(*upper, strict=True)]
            start += list(first.covariance[:, :, 0][upper])
        (parameter, value), *others = plant.values.items()
        for known in (dict(zip(plant.outputs, plant.h, strict=True)), dict(plant.signals), dict(others)):
            rates = [rate.xreplace(known) for rate in rates]
        return Equations(
            plant.time, states, [rate.evalf(17) for rate in rates], np.array(start), parameter, float(value)
        )

    def function(self, modules: Any) -> Any:
        return sp.lambdify([self.t, self.states, self.parameter], self.rates, modules, cse=True)

    def new_numbers(self) -> tuple[Any, float]:
        """An initial state and a value of the parameter."""
        start, nudge = self.start.copy(), next(NUDGES)
        start[0] *= nudge
        return start, self.value * nudge


def by_symobs(observer: Any, times: Any) -> Solver:
    (parameter, value), *_ = observer.plant.values.items()
    start = symobs.simulate(observer, times=[0]).x[:, 0].tolist()
    name, value, state = parameter.name, float(value), observer.plant.states[0].name

    def run(tolerance: float) -> Any:
        nudge = next(NUDGES)
        values, initial = {name: value * nudge}, {state: start[0] * nudge}
        return symobs.simulate(observer, times=times, rtol=tolerance, atol=tolerance, values=values, initial=initial)

    return lambda tolerance: lambda: run(tolerance)


def by_scipy(equations: Equations, times: Any, is_stiff: bool) -> Solver:
    f, options = equations.function("numpy"), {"method": "DOP853"}
    if is_stiff:
        slopes = sp.Matrix(equations.rates).jacobian(equations.states)
        options = {"method": "Radau", "jac": sp.lambdify([equations.t, equations.states, equations.parameter], slopes)}

    def run(tolerance: float) -> Any:
        start, value = equations.new_numbers()
        span, tolerances = (times[0], times[-1]), {"rtol": tolerance, "atol": tolerance}
        return solve_ivp(f, span, start, t_eval=times, args=(value,), **tolerances, **options).y

    return lambda tolerance: lambda: run(tolerance)


def by_control(equations: Equations, times: Any, is_stiff: bool) -> Solver:
    f = equations.function("numpy")
    system = control.nlsys(lambda t, x, u, params: f(t, x, params["p"]), states=len(equations.states), inputs=0)

    def run(tolerance: float) -> Any:
        options = {"method": "Radau" if is_stiff else "DOP853", "rtol": tolerance, "atol": tolerance}
        start, value = equations.new_numbers()
        return control.input_output_response(system, times, 0, start, {"p": value}, solve_ivp_kwargs=options).states

    return lambda tolerance: lambda: run(tolerance)


def by_cvodes(equations: Equations, times: Any, is_stiff: bool) -> Solver:
    t, x, p = casadi.SX.sym("t"), casadi.SX.sym("x", len(equations.states)), casadi.SX.sym("p")
    rates = casadi.vertcat(*equations.function([vars(casadi)])(t, casadi.vertsplit(x), p))
    method = {} if is_stiff else {"linear_multistep_method": "adams", "nonlinear_solver_iteration": "functional"}

    def solver(tolerance: float) -> Callable[[], Any]:
        options = {"reltol": tolerance, "abstol": tolerance, "max_num_steps": 10**6, **method}
        integrator = casadi.integrator(
            "run", "cvodes", {"t": t, "x": x, "p": p, "ode": rates}, times[0], times, options
        )
        return lambda: integrator(**dict(zip(("x0", "p"), equations.new_numbers(), strict=True)))["xf"]

    return solver


def for_heyoka(equations: Equations, parameter: Any) -> list[tuple[Any, Any]]:
    variables = [heyoka.expression(f"x{place}") for place in range(len(equations.states))]
    return list(zip(variables, equations.function([vars(heyoka)])(heyoka.time, variables, parameter), strict=True))


def by_heyoka(equations: Equations, times: Any, is_stiff: bool) -> Solver:
    def solver(tolerance: float) -> Callable[[], Any]:
        integrator = heyoka.taylor_adaptive(for_heyoka(equations, heyoka.par[0]), equations.start, tol=tolerance)

        def run() -> Any:
            integrator.time, (integrator.state[:], integrator.pars[0]) = times[0], equations.new_numbers()
            return integrator.propagate_grid(times)[-1].T

        return run

    return solver


def states_of(result: Any) -> Any:
    return np.vstack([result.x, result.observer_state]) if isinstance(result, symobs.Run) else np.array(result)


def calibrated(solver: Solver, truth: Any) -> tuple[Callable[[], Any], float]:
    """The run, and its error as a share of each state's largest size."""
    for tolerance in TOLERANCES:
        run = solver(tolerance)
        error = (np.abs(states_of(run())[: len(truth)] - truth).max(axis=1) / np.abs(truth).max(axis=1)).max()
        if error <= TARGET:
            break
    return run, error


def milliseconds(runs: dict[str, Callable[[], Any]]) -> dict[str, float]:
    """The solvers take turns, so that a slow spell of the machine meets them all."""
    least = dict.fromkeys(runs, np.inf)
    for name, run in [*runs.items()] * ROUNDS:
        until = time.perf_counter() + SECONDS
        while (began := time.perf_counter()) < until:
            run()
            least[name] = min(least[name], 1e3 * (time.perf_counter() - began))
    return least


def main(arguments: list[str]) -> None:
    peers = {"solve_ivp": by_scipy, "python-control": by_control, "CVODES": by_cvodes, "heyoka": by_heyoka}
    if "--quick" in arguments:
        del peers["python-control"]
    print(f"| problem | states | symobs, ms | its error | {' | '.join(f'{name}, ms (ratio)' for name in peers)} |")
    print("|" + " --- |" * (4 + len(peers)))
    ratios, wanted = [], [argument for argument in arguments if argument != "--quick"]
    for name, (designed, end) in PROBLEMS.items():
        if wanted and not any(word in name for word in wanted):
            continue
        observer, times, is_stiff = designed(), np.linspace(0, end, SAMPLES), "stiff" in name
        equations = Equations.of(observer)
        judge = by_scipy(equations, times, True)(3e-14) if is_stiff else by_heyoka(equations, times, False)(1e-16)
        truth = judge()[: len(observer.plant.states) + len(observer.dynamics.states)]
        for _ in range(3):
            by_symobs(observer, times)(1e-12)()
        solvers = {"symobs": by_symobs(observer, times)}
        solvers |= {
            p: solver(equations, times, is_stiff) for p, solver in peers.items() if not is_stiff or p != "heyoka"
        }
        found = {key: calibrated(solver, truth) for key, solver in solvers.items()}
        taken = milliseconds({key: run for key, (run, _) in found.items()})
        own, error = taken["symobs"], found["symobs"][1]
        cells = [
            f"{taken[p]:.3g} ({taken[p] / own:.3g})" + f", at {found[p][1]:.0e}" * int(found[p][1] > TARGET)
            if p in found
            else "explicit"
            for p in peers
        ]
        ratios += [] if is_stiff else [taken["heyoka"] / own]
        print(f"| {name} | {len(equations.states)} | {own:.3g} | {error:.0e} | {' | '.join(cells)} |", flush=True)
    if ratios:
        print(f"\nheyoka's time over ours, as a geometric mean: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main(sys.argv[1:])

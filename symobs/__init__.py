"""symobs: from typed equations to a proved, running state observer.

    system = symobs.load("model.sys")
    print(symobs.check(system))
    run = symobs.simulate(symobs.design(system))

The names here are the public interface. The modules below this one are private, and may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from symobs.stored import answer_for_old_modules as _answer_for_old_modules

if TYPE_CHECKING:
    from symobs.algebra.calculus import ad as ad
    from symobs.algebra.calculus import generic_rank as generic_rank
    from symobs.algebra.calculus import integrate_form as integrate_form
    from symobs.algebra.calculus import is_involutive as is_involutive
    from symobs.algebra.calculus import lie_bracket as lie_bracket
    from symobs.algebra.calculus import lie_derivative as lie_derivative
    from symobs.algebra.calculus import lie_derivative_of_form as lie_derivative_of_form
    from symobs.algebra.traces import trace_gradient as trace_gradient
    from symobs.analysis.extension import Extension as Extension
    from symobs.analysis.extension import dynamic_extension as dynamic_extension
    from symobs.analysis.linear.discretisation import Discretisation as Discretisation
    from symobs.analysis.linear.discretisation import discretise as discretise
    from symobs.analysis.linear.model import linearise as linearise
    from symobs.analysis.linear.noise import with_noise as with_noise
    from symobs.analysis.linear.sampling import SampledModel as SampledModel
    from symobs.analysis.linear.sampling import sampled_model as sampled_model
    from symobs.analysis.normal_form.decision import NormalForm as NormalForm
    from symobs.analysis.normal_form.decision import normal_form as normal_form
    from symobs.analysis.observability.result import Observability as Observability
    from symobs.analysis.observability.result import observability as observability
    from symobs.analysis.observability.sensors import Sensors as Sensors
    from symobs.analysis.observability.sensors import sensors as sensors
    from symobs.analysis.output_transformation.search import OutputTransformation as OutputTransformation
    from symobs.analysis.output_transformation.search import output_transformation as output_transformation
    from symobs.analysis.riccati.solution import Riccati as Riccati
    from symobs.analysis.riccati.solution import solve_riccati as solve_riccati
    from symobs.analysis.time_scaling import TimeScaling as TimeScaling
    from symobs.analysis.time_scaling import time_scaling as time_scaling
    from symobs.choice.design import design as design
    from symobs.compile.callables import Functions as Functions
    from symobs.core.check import Check as Check
    from symobs.core.check import check as check
    from symobs.core.observer import Observer as Observer
    from symobs.errors import DesignError as DesignError
    from symobs.errors import InputError as InputError
    from symobs.errors import ModelError as ModelError
    from symobs.errors import SymobsError as SymobsError
    from symobs.errors import TimeLimitError as TimeLimitError
    from symobs.errors import UndecidedError as UndecidedError
    from symobs.identification.fitting.fit import fit as fit
    from symobs.identification.fitting.result import Fit as Fit
    from symobs.identification.identify import Identification as Identification
    from symobs.identification.identify import identify as identify
    from symobs.identification.online import OnlineIdentifier as OnlineIdentifier
    from symobs.interop.mechanics import from_mechanics as from_mechanics
    from symobs.interop.python_control import to_control as to_control
    from symobs.interop.sbml import from_sbml as from_sbml
    from symobs.model.reader import load as load
    from symobs.model.reader import parse as parse
    from symobs.model.system import System as System
    from symobs.render.code.generation import codegen as codegen
    from symobs.render.latex import derive as derive
    from symobs.render.plot import plot as plot
    from symobs.render.report import Report as Report
    from symobs.render.report import report as report
    from symobs.render.table import write_csv as write_csv
    from symobs.run.functions import lambdify as lambdify
    from symobs.run.replay.estimate import estimate as estimate
    from symobs.run.result import Run as Run
    from symobs.run.simulation.comparison import Runs as Runs
    from symobs.run.simulation.comparison import simulate_together as simulate_together
    from symobs.run.simulation.ensemble import MonteCarlo as MonteCarlo
    from symobs.run.simulation.ensemble import monte_carlo as monte_carlo
    from symobs.run.simulation.simulate import simulate as simulate
    from symobs.run.simulation.stimulus import prbs as prbs
    from symobs.synthesis.eigenvectors.family import GainFamily as GainFamily
    from symobs.synthesis.eigenvectors.family import gain_family as gain_family
    from symobs.synthesis.eigenvectors.subspaces import Subspace as Subspace
    from symobs.synthesis.eigenvectors.subspaces import eigenvector_subspace as eigenvector_subspace
    from symobs.synthesis.robustness.analysis import compare as compare
    from symobs.synthesis.robustness.analysis import robustness as robustness
    from symobs.synthesis.robustness.results import Comparison as Comparison
    from symobs.synthesis.robustness.results import Robustness as Robustness

__version__ = "0.1.0"

# Each module is imported when one of its names is first used, so that the command line starts quickly.
_EXPORTS = {
    "algebra.calculus": (
        "ad generic_rank integrate_form is_involutive lie_bracket lie_derivative lie_derivative_of_form"
    ),
    "algebra.traces": "trace_gradient",
    "analysis.extension": "Extension dynamic_extension",
    "analysis.linear.discretisation": "Discretisation discretise",
    "analysis.linear.model": "linearise",
    "analysis.linear.noise": "with_noise",
    "analysis.linear.sampling": "SampledModel sampled_model",
    "analysis.normal_form.decision": "NormalForm normal_form",
    "analysis.observability.result": "Observability observability",
    "analysis.observability.sensors": "Sensors sensors",
    "analysis.output_transformation.search": "OutputTransformation output_transformation",
    "analysis.riccati.solution": "Riccati solve_riccati",
    "analysis.time_scaling": "TimeScaling time_scaling",
    "choice.design": "design",
    "compile.callables": "Functions",
    "core.check": "Check check",
    "core.observer": "Observer",
    "errors": "DesignError InputError ModelError SymobsError TimeLimitError UndecidedError",
    "identification.fitting.fit": "fit",
    "identification.fitting.result": "Fit",
    "identification.identify": "Identification identify",
    "identification.online": "OnlineIdentifier",
    "interop.mechanics": "from_mechanics",
    "interop.python_control": "to_control",
    "interop.sbml": "from_sbml",
    "model.reader": "load parse",
    "model.system": "System",
    "render.code.generation": "codegen",
    "render.latex": "derive",
    "render.plot": "plot",
    "render.report": "Report report",
    "render.table": "write_csv",
    "run.functions": "lambdify",
    "run.replay.estimate": "estimate",
    "run.result": "Run",
    "run.simulation.comparison": "Runs simulate_together",
    "run.simulation.ensemble": "MonteCarlo monte_carlo",
    "run.simulation.simulate": "simulate",
    "run.simulation.stimulus": "prbs",
    "synthesis.eigenvectors.family": "GainFamily gain_family",
    "synthesis.eigenvectors.subspaces": "Subspace eigenvector_subspace",
    "synthesis.robustness.analysis": "compare robustness",
    "synthesis.robustness.results": "Comparison Robustness",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = sorted(_HOMES)

_answer_for_old_modules()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'symobs' has no attribute '{name}'")
    return getattr(importlib.import_module(f"symobs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

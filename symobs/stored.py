"""Opening results that an earlier release pickled. A pickle names the module of each class, and some have moved.

The importer here answers for the old modules, with those classes alone. When a pickled class moves, add it below.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The methods that a check of format version 1 tests when its `methods` are read. Later ones store their own.
TESTED_ON_DEMAND = ("high-gain", "ekf")
# For each module of format version 1, where its classes are now.
_MOVED = {
    "analysis.check": ["core.check"],
    "numeric.callables": ["compile.callables"],
    "numeric.contest": ["run.simulation.comparison"],
    "numeric.ensemble": ["run.simulation.ensemble"],
    "numeric.identification": ["identification.identify"],
    "numeric.online": ["identification.online"],
    "numeric.robustness": ["synthesis.robustness.results"],
    "numeric.run": ["run.result"],
    "observers.adaptive": ["methods.adaptive.design", "identification.adaptive_step"],
    "observers.eigenstructure.family": ["synthesis.eigenvectors.family"],
    "observers.eigenstructure.observer": ["methods.eigenstructure.design"],
    "observers.eigenstructure.subspaces": ["synthesis.eigenvectors.subspaces"],
    "observers.ekf": ["methods.ekf.filter"],
    "observers.high_gain": ["methods.high_gain.observer"],
    "observers.kalman": ["methods.kalman.filter"],
    "observers.linear": ["synthesis.linear", "synthesis.refusals"],
    "observers.normal_form": ["methods.normal_form.observer"],
    "observers.observer": ["core.observer"],
    "observers.quadrature": ["methods.output_transformation.quadrature"],
    "observers.serial.observer": ["methods.serial.observer"],
}
_PACKAGES = ("numeric", "observers", "observers.eigenstructure", "observers.serial")


class _OldModules:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "symobs" or (module not in _MOVED and module not in _PACKAGES):
            return None
        return ModuleSpec(name, self, is_package=module in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED.get(module.__name__.partition(".")[2], ()):
            contents: dict[str, Any] = vars(importlib.import_module(f"symobs.{home}"))
            vars(module).update({name: item for name, item in contents.items() if isinstance(item, type)})


def answer_for_old_modules() -> None:
    sys.meta_path.append(_OldModules())

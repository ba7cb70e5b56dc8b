"""Finding the methods. A method is registered by being a folder of `symobs.methods`, and in no other way."""

from __future__ import annotations

import functools
import importlib
import os
from typing import TYPE_CHECKING

from symobs.core.method import Method, Option

if TYPE_CHECKING:
    from symobs.core.observer import Observer
    from symobs.core.request import Task

_PACKAGE = "symobs.methods"


@functools.cache
def methods() -> dict[str, Method]:
    """Each method's declaration by its name, in the order of their places."""
    (root,), found = importlib.import_module(_PACKAGE).__path__, []
    for folder in sorted(os.listdir(root)):
        files = [os.path.isfile(os.path.join(root, folder, name)) for name in ("spec.py", "design.py")]
        if any(files):
            if not all(files):
                raise ImportError(f"The folder methods/{folder} needs both spec.py and design.py.")
            found.append(importlib.import_module(f"{_PACKAGE}.{folder}.spec").METHOD)
            if found[-1].name != folder.replace("_", "-"):
                raise ImportError(f"The folder methods/{folder} declares '{found[-1].name}'. Give both one name.")
    return {method.name: method for method in sorted(found, key=lambda method: method.place)}


@functools.cache
def options() -> dict[str, Option]:
    """The options of all the methods, by name."""
    found: dict[str, Option] = {}
    for option in (option for method in methods().values() for option in method.options):
        if found.setdefault(option.name, option) != option:
            raise ImportError(f"Two methods declare the option '{option.name}' differently. Share one declaration.")
    return found


def designed(task: Task) -> Observer:
    """The observer from the design in the method's own folder."""
    observer = importlib.import_module(f"{_PACKAGE}.{task.method.replace('-', '_')}.design").design(task)
    if observer.method != task.method:
        raise TypeError(f"The method '{task.method}' returned an observer by the method '{observer.method}'.")
    return observer

"""Reading an SBML file, and refusing what is not a system of ordinary differential equations."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from symobs.errors import InputError, ModelError
from symobs.files import as_path
from symobs.interop.libraries import library
from symobs.interop.network import Network
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.source import encoding_of
from symobs.model.system import System

# libsbml lists the newer functions of the core as a package, and calls the drawings of Level 2 required.
_HARMLESS_PACKAGES = ("l3v2extendedmath", "layout", "render")


def from_sbml(
    path: str | os.PathLike[str], outputs: Any, *, inputs: Any = (), time_limit: TimeLimit = DEFAULT_TIME_LIMIT
) -> System:
    """The System of an SBML model, with its values and its initial state.

    `outputs` is a list of formulas in the model's identifiers, such as "S1 + S2", or a mapping from names to them.
    `inputs` names parameters or boundary species that become inputs, with their values as signals. A species is a
    concentration unless it has only substance units, as in SBML's own formulas. Events, delays, algebraic rules and
    all else that a System cannot hold raise a ModelError that names them.
    """
    path, deadline = as_path(path), Deadline.of(time_limit)
    libsbml = library("libsbml", "python-libsbml", "sbml")
    # The document owns the memory of the model.
    document = libsbml.readSBMLFromString(_text(path))
    try:
        model = _model(libsbml, document)
        return deadline.run("reading the SBML model", lambda: Network(libsbml, model, inputs).system(outputs))
    except ModelError as error:
        raise ModelError(error.message, str(path), error.line) from None
    except RecursionError:
        raise ModelError("The formulas are nested too deeply. Write them flatter.", str(path)) from None


def _text(path: Path) -> str:
    """SBML is UTF-8, but an editor may have saved it otherwise. libsbml gets it without its old declaration."""
    try:
        data = path.read_bytes()
        declared, found = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", data), encoding_of(data)
        text = data.decode(declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else found)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of an SBML file.") from None
    except (ValueError, LookupError):
        raise InputError(f"{path} is not UTF-8 text, as SBML is. Unpack it, or save it as UTF-8.") from None
    return re.sub(r"^<\?xml[^>]*>", '<?xml version="1.0" encoding="UTF-8"?>', text.removeprefix("\ufeff"))


def _model(libsbml: Any, document: Any) -> Any:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            detail = " ".join(error.getMessage().split())
            raise ModelError(f"This is not valid SBML. Correct it, or export it again. {detail}", line=error.getLine())
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        package = plugin.getPackageName()
        if package not in _HARMLESS_PACKAGES and document.getPackageRequired(package):
            raise ModelError(f"The SBML package '{package}' is not supported. Export the model as flat core SBML.")
    model = document.getModel()
    if model is None:
        raise ModelError("The file holds no model. Export it again.")
    algebraic = [rule for rule in model.getListOfRules() if rule.isAlgebraic()]
    fast = [reaction for reaction in model.getListOfReactions() if reaction.isSetFast() and reaction.getFast()]
    for items, kind, remedy in (
        (model.getListOfEvents(), "event", "Remove it, and name what it sets in inputs=."),
        (algebraic, "algebraic rule", "Solve it for one variable, and write that as an assignment rule."),
        (fast, "fast reaction", 'Give it a kinetic law with large rate constants, and set fast="false".'),
        (model.getListOfConstraints(), "constraint", "Remove it; the equations do not depend on it."),
    ):
        for item in items:
            title = f" '{item.getId()}'" if item.getId() else ""
            raise ModelError(f"The {kind}{title} is not supported. {remedy}", line=item.getLine())
    return model

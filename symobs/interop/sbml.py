"""Reading an SBML file, and refusing what is not a system of ordinary differential equations."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from symobs.errors import InputError, ModelError
from symobs.files import as_path
from symobs.interop.libraries import library
from symobs.interop.network import Network
from symobs.limits import DEFAULT_TIME_LIMIT, Deadline, TimeLimit
from symobs.model.source import encoding_of
from symobs.model.system import System

# These hold only drawings, and the newer functions of the core.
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
    document = libsbml.readSBMLFromString(text := _text(path))
    try:
        model = _model(libsbml, document, text)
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


def _refuse_packages(text: str) -> None:
    """Refuse a package that is both required and used. Exporters often declare one and then use nothing of it."""
    parser, packages, required = expat.ParserCreate(namespace_separator=" "), dict[str, str | None](), set[str]()
    # For each open element, whether it lies in notes or an annotation, which have no bearing on the equations.
    is_remark = [False]

    def opened(tag: str, attributes: dict[str, str]) -> None:
        is_remark.append(is_remark[-1] or tag.rpartition(" ")[2] in ("notes", "annotation"))
        if len(is_remark) == 2:
            flagged = (name for name, value in attributes.items() if value.strip() in ("true", "1"))
            required.update(name.removesuffix(" required") for name in flagged if name.endswith(" required"))
        elif not is_remark[-1]:
            for name in (tag, *attributes):
                space, _, word = name.rpartition(" ")
                if space in required and packages[space] not in _HARMLESS_PACKAGES:
                    raise ModelError(
                        f"The SBML package '{packages[space]}' is not supported, and the model uses its '{word}'. "
                        "Export the model as flat core SBML.",
                        line=parser.CurrentLineNumber,
                    )

    def declared(prefix: str | None, space: str) -> None:
        known = re.search(r"/level3/version\d+/(\w+)/version\d+$", space or "")
        packages.setdefault(space, known[1] if known else prefix)

    parser.StartElementHandler, parser.StartNamespaceDeclHandler = opened, declared
    parser.EndElementHandler = lambda _: is_remark.pop()
    with contextlib.suppress(expat.ExpatError):  # libsbml reports that
        parser.Parse(text, True)


def _model(libsbml: Any, document: Any, text: str) -> Any:
    _refuse_packages(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() != libsbml.RequiredPackagePresent:
            detail = " ".join(error.getMessage().split())
            raise ModelError(f"This is not valid SBML. Correct it, or export it again. {detail}", line=error.getLine())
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

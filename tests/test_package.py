import ast
import collections
import graphlib
import importlib
import inspect
import pickle
import pkgutil
import re
import subprocess
import sys
import threading
import time

import pytest

import symobs
from symobs.files import write_files
from symobs.limits import Deadline, attempt
from tests.support import ROOT, example

LAYERS = [
    "errors",
    "threads",
    "limits",
    "work",
    "files",
    "display",
    "stored",
    "model",
    "logs",
    "algebra",
    "analysis",
    "compile",
    "steps",
    "solvers",
    "core",
    "run",
    "synthesis",
    "identification",
    "methods",
    "choice",
    "interop",
    "render",
    "cli",
]


def _imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_those_before_it(layer):
    package = ROOT / "symobs"
    paths = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]
    assert paths
    used = {name.partition(".")[2].split(".")[0] for p in paths for name in _imported_modules(p) if "symobs" in name}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_every_part_of_the_package_is_a_layer():
    parts = {path.relative_to(ROOT / "symobs").parts[0] for path in (ROOT / "symobs").rglob("*.py")}
    assert {part.removesuffix(".py") for part in parts} == {*LAYERS, "__init__", "__main__"}


def test_nothing_outside_imports_a_method_and_the_methods_have_no_cycle():
    package, uses = ROOT / "symobs", collections.defaultdict(set)
    for path in package.rglob("*.py"):
        layer, *rest = path.relative_to(package).parts
        used = {name.split(".")[2] for name in _imported_modules(path) if name.startswith("symobs.methods.")}
        if layer == "methods":
            uses[rest[0]] |= used - {rest[0]}
        else:
            assert not used, path
    assert uses["reduced"] == {"luenberger"}
    graphlib.TopologicalSorter(uses).prepare()


def _public_classes():
    """Those that symobs exports, each method's observers, and the package's classes that their fields name."""
    modules = [module.name for module in pkgutil.walk_packages(symobs.__path__, "symobs.")]
    spaces = [vars(importlib.import_module(name)) for name in modules if name != "symobs.__main__"]
    own = {item for space in spaces for item in space.values() if inspect.isclass(item) and item.__module__ in modules}
    exported = [getattr(symobs, name) for name in symobs.__all__]
    found = [item for item in own if item in exported or issubclass(item, symobs.Observer)]
    for item in found:
        hints = [str(hint) for name, hint in inspect.get_annotations(item).items() if not name.startswith("_")]
        named = [vars(sys.modules[item.__module__]).get(word) for word in re.findall(r"\w+", " ".join(hints))]
        found += {other for other in named if inspect.isclass(other) and other in own} - {*found}
    return found


def test_a_public_class_describes_each_of_its_fields():
    fields = [(item, name) for item in _public_classes() for name in inspect.get_annotations(item) if name[0] != "_"]
    assert {(symobs.System, "sampling"), (symobs.Run, "status")} < {*fields}
    assert [(item.__name__, name) for item, name in fields if not re.search(rf"`{name}\b", item.__doc__)] == []


def test_every_public_name_exists_and_is_documented():
    manual = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("python.md", "tools.md"))
    for name in symobs.__all__:
        assert getattr(symobs, name).__doc__
        assert f"`{name}" in manual


def test_the_command_line_starts_without_heavy_imports():
    code = (
        "import sys, symobs.cli.main; print({'sympy', 'numpy', 'llvmlite', 'matplotlib', 'flint'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "set()"


def test_the_help_reads_every_method_without_heavy_imports():
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from symobs.cli.main import run; run()"
    shown = subprocess.check_output([sys.executable, "-c", code, "design", "--help"], cwd=ROOT, text=True).split()
    assert {"--taps", "symobs.methods.adaptive.spec"} <= {*shown}
    assert not {"sympy", "numpy", "llvmlite", "matplotlib", "flint"} & {*shown}


def test_results_are_frozen_and_can_be_pickled():
    system = example("jo-4-1")
    check, observer = pickle.loads(pickle.dumps((symobs.check(system), symobs.design(system))))
    assert check == symobs.check(system)
    assert symobs.derive(observer) == symobs.derive(symobs.design(system))
    with pytest.raises(AttributeError):
        observer.gain = None
    with pytest.raises(TypeError):
        system.initial["x1"] = 2


def _endless():
    while True:
        try:
            time.sleep(0.001)
        except Exception:  # as a careless library would
            continue


def test_a_time_limit_interrupts_work_in_any_thread():
    outcomes = []
    thread = threading.Thread(target=lambda: outcomes.append(attempt(0.05, _endless)), daemon=True)
    thread.start()
    thread.join(30)
    assert outcomes == [None]


def test_an_outer_time_limit_passes_through_an_inner_one():
    with pytest.raises(symobs.TimeLimitError, match=r"0\.05 s ran out while waiting"):
        Deadline(0.05).run("waiting", lambda: attempt(30, _endless))


def test_a_limit_that_was_met_does_not_strike_later():
    assert Deadline(0.05).run("adding", lambda: 1 + 1) == 2
    assert attempt(0.3, _endless) is None


def test_files_are_written_all_or_none(tmp_path):
    (tmp_path / "kept").write_text("old")
    (tmp_path / "blocker").write_text("")
    with pytest.raises(symobs.InputError, match="Cannot write"):
        write_files({tmp_path / "kept": "new", tmp_path / "blocker" / "other": "new"})
    assert (tmp_path / "kept").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"kept", "blocker"}

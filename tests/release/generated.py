"""Programs that use generated code as a user's would, in C, Python and MATLAB."""

import re
import subprocess
from pathlib import Path

import numpy as np

from tests.release.likeness import signature_of
from tests.release.programs import log_for

# The manual's functions and the constants are public. A module's other functions are its own business.
_PYTHON_FUNCTIONS = ("Observer", "derivative", "update", "prediction", "plant_estimate", "initial_state")


def code_of(header):
    return re.sub(r"(?m)^//.*\n|//.*", "", header)


def declarations(header):
    """What a header declares. A field or a function is kept as its declaration, with `@` in place of its name."""
    text = code_of(header)
    structs = {}
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", text, re.DOTALL):
        lines = [line.split(None, 1) for line in body.split(";")[:-1]]
        parts = [(kind, *part) for kind, rest in lines for part in re.findall(r"(\w+)((?:\[\d+\])*)", rest)]
        structs[name] = {field: f"{kind} @{size}" for kind, field, size in parts}
    functions = re.findall(r"^(\w[\w ]* \*?)(\w+)(\([^)]*\));", text, re.MULTILINE)
    (real,), ((constants, status),) = (
        re.findall(r"typedef (\w+) (\w+);", text),
        re.findall(r"typedef enum \{(.*?)\} (\w+);", text, re.DOTALL),
    )
    return {
        "prefix": status.removesuffix("_status"),
        "real": real[0],
        "guard": re.search(r"#define (\w+)\n", text)[1],
        "constants": {name: int(value) for name, value in re.findall(r"#define (\w+) (\d+)", text)}
        | {name: value for value, name in enumerate(re.findall(r"\w+", constants))},
        "structs": structs,
        "functions": {name: " ".join(f"{result}@{rest}".split()) for result, name, rest in functions},
    }


def c_program(header):
    """It compiles only if each declaration is as recorded. It takes five steps, and prints the estimate."""
    prefix, upper = header["prefix"], header["prefix"].upper()
    lines = ["#include <stddef.h>", "#include <stdio.h>", '#include "observer.h"']
    lines += [f"#ifndef {header['guard']}", "#error The guard has another name.", "#endif"]
    lines += [f"#if !defined({upper}_{name})\n#error {name}\n#endif" for name in ("STATES", "INPUTS", "OUTPUTS")]

    def require(condition):
        lines.append(f'_Static_assert({condition}, "{condition}");')

    def require_type(pointer, declaration):
        require(f"_Generic({pointer}, {declaration.replace('@', '(*)')}: 1, default: 0)")

    require_type(f"({prefix}_real *)0", f"{header['real']} @")
    for name, value in header["constants"].items():
        require(f"{name} == {value}")
    for struct, fields in header["structs"].items():
        for place, (name, declaration) in enumerate(fields.items()):
            require_type(f"&(({struct} *)0)->{name}", declaration)
            if struct == f"{prefix}_parameters":  # A user may fill these by position.
                require(f"offsetof({struct}, {name}) == {place} * sizeof({prefix}_real)")
    for name, declaration in header["functions"].items():
        require_type(f"&{name}", declaration)
        lines.append(f"{declaration.replace('@', f'(*use_{name})')} = {name};")
    given = {"observer": "&observer", "dt": "0.02f", "y": "y", "u": "u", "y_next": "NULL", "u_next": "NULL"}
    arguments = ", ".join(given[name] for name in re.findall(r"(\w+)[,)]", header["functions"][f"{prefix}_step"]))
    control = f"{prefix}_control(&observer, u);" if f"{prefix}_control" in header["functions"] else ""
    main = f"""
int main(void) {{
    {prefix} observer;
    {prefix}_parameters parameters = {prefix}_defaults();
    {prefix}_real y[] = {{1.25f, 0.5f}}, u[] = {{0.25f}};
    {prefix}_status status = {prefix}_init(&observer, NULL, 0, &parameters);
    for (int k = 0; k < 5 && status == {upper}_OK; k++) {{
        {control}
        status = {prefix}_step({arguments});
    }}
    for (int i = 0; i < {upper}_STATES; i++) printf("%.17g\\n", (double){prefix}_estimate(&observer)[i]);
    return status;
}}
"""
    return "\n".join(lines) + main


def run_c(gcc, header, sources, folder):
    for name, text in (sources | {"user.c": c_program(header)}).items():
        Path(folder, name).write_text(text, encoding="utf-8")
    line = [gcc, "-std=c11", "user.c", "observer.c", "-lm", "-o", "user"]
    built = subprocess.run(line, cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return np.array(subprocess.check_output([Path(folder, "user").resolve()], text=True).split(), dtype=float)


def signals(observer):
    log, plant = log_for(observer), observer.plant
    rows = [np.array([log[name.name] for name in names]).reshape(-1, 20) for names in (plant.outputs, plant.inputs)]
    return log["t"], *rows


def run_python(source, observer):
    """The public names of the module, and of an instance that has run over a log; and its estimates."""
    module = {"__name__": "observer"}
    exec(source, module)
    instance = module["Observer"]()
    estimates = instance.run(*signals(observer))
    names = {name: item for name, item in module.items() if re.fullmatch("[A-Z][A-Z_]*", name)}
    names |= {name: module[name] for name in _PYTHON_FUNCTIONS if name in module}
    names |= {f"Observer.{name}": getattr(instance, name) for name in dir(instance) if not name.startswith("_")}
    return names, estimates


def python_signature(function):
    """The default estimate is left out, because a design may choose it."""
    return [re.sub(r"^estimate=.*", "estimate=<factory>", word) for word in signature_of(function)]


def python_value(name, item):
    """The value of a constant that names the model's signals, and otherwise the type or the array's shape."""
    if name in ("STATES", "INPUTS", "OUTPUTS", "PARAMETERS", "MAY_MISS"):
        return repr(item)
    return (
        f"array {item.shape}"
        if isinstance(item, np.ndarray)
        else "float"
        if isinstance(item, float)
        else type(item).__name__
    )


def run_matlab(octave, jobs, folder):
    """For each name in `jobs`, the struct's fields with their sizes or arguments, and the estimates over a log.

    One Octave process serves all, because its start takes longer than the work.
    """
    script = []
    for name, (source, observer) in jobs.items():
        Path(folder, name).mkdir()
        Path(folder, name, "observer.m").write_text(source, encoding="utf-8")
        t, y, u = (str(np.atleast_2d(rows).tolist()).replace("], [", "; ") for rows in signals(observer))
        script += [
            f"cd('{name}'); clear all; try",
            "obs = observer([], 0, struct());",
            f"for field = fieldnames(obs)'; item = obs.(field{{1}}); printf('{name}|%s|%s %s\\n', field{{1}}, ...",
            "class(item), mat2str(size(item))); end",
            f"printf('{name}|estimates|%s\\n', sprintf('%.17g ', obs.run(obs, {t}, {y}, {u})'));",
            f"catch failure; printf('{name}|error|%s\\n', strtok(failure.message, char(10))); end; cd('..');",
        ]
    Path(folder, "user.m").write_text("\n".join(script))
    printed = subprocess.check_output([octave, "--no-gui", "-qfH", "user.m"], cwd=folder, text=True)
    found = {name: {} for name in jobs}
    for name, field, content in (line.split("|", 2) for line in printed.splitlines()):
        found[name][field] = content
    return found


def matlab_functions(source):
    """The results and the arguments of the file's function, and of each one that the struct has a handle to."""
    heads = re.findall(r"^function (.*?) = (\w+)\((.*?)\)", source, re.MULTILINE)
    heads = {name: [re.findall(r"\w+", results), re.findall(r"\w+", given)] for results, name, given in heads}
    return {field: heads[name] for field, name in [("observer",) * 2, *re.findall(r"obs\.(\w+) = @(\w+);", source)]}

"""An observer over a log, in the library and in each language's generated code."""

import io
import runpy
import subprocess

import numpy as np

import symobs

LANGUAGES = ("python", "c", "matlab")


def log_of(observer, t, y, u):
    plant = observer.plant
    return {"t": t} | dict(zip(map(str, (*plant.outputs, *plant.inputs)), (*y, *u), strict=True))


def estimates(target, observer, t, y, u, folder, program, step=None, **options):
    """One row for each state. `target` is a language or "library", and y and u have one row for each signal."""
    log = log_of(observer, t, y, u)
    if target == "library":
        run = symobs.estimate(observer, log, step=step, **options)
        assert run.status == "completed"
        return run.estimate
    for name, text in symobs.codegen(observer, target, step=step, **options).items():
        (folder / name).write_text(text, encoding="utf-8")
    if target == "python":
        return runpy.run_path(str(folder / "observer.py"))["Observer"]().run(t, y, u)
    np.savetxt(folder / "log.csv", np.array(list(log.values())).T, "%.17g", ",", header=",".join(log), comments="")
    if target == "c":
        flags = "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"
        subprocess.run([program("gcc"), *flags, "observer.c", "main.c", "-lm", "-o", "main"], cwd=folder, check=True)
        table = subprocess.check_output([folder / "main", "log.csv"], cwd=folder, encoding="utf-8")
        return np.loadtxt(io.StringIO(table), delimiter=",", skiprows=1).T[1:]
    script = (
        "o = observer(); d = dlmread('log.csv', ',', 1, 0)';"
        f"printf('%.17g ', o.run(o, d(1, :), d(2:{len(y) + 1}, :), d({len(y) + 2}:end, :)))"
    )
    printed = subprocess.check_output([program("octave-cli"), "-qfH", "--eval", script], cwd=folder, text=True)
    return np.array(printed.split(), dtype=float).reshape(len(t), -1).T


def printed_by_c(observer, body, folder, program, *flags, **options):
    """The numbers that these statements show with `put`. They have an observer `o`, with the prefix "it"."""
    for name, text in symobs.codegen(observer, "c", name="it", **options).items():
        (folder / name).write_text(text, encoding="utf-8")
    head = '#include <math.h>\n#include <stdio.h>\n#include "it.h"\ntypedef it_real real;\nstatic it o;\n'
    head += '#define put(x) printf("%.17g ", (double)(x))\n'
    (folder / "use.c").write_text(f"{head}int main(void) {{ {body} return 0; }}\n", encoding="utf-8")
    line = [program("gcc"), "-std=c99", "-Wall", "-Wextra", "-Werror", *flags, "use.c", "it.c", "-lm", "-o", "use"]
    subprocess.run(line, cwd=folder, check=True)
    return np.array(subprocess.check_output([folder / "use"], text=True).split(), dtype=float)

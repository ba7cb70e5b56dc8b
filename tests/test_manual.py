import re
import shlex
import shutil
import subprocess

import numpy as np
import pytest

import symobs
from symobs.cli.main import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if _blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_snippets_run(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    code = "\n".join(_blocks(page, "python"))
    assert "assert " in code
    exec(code, {})


@pytest.mark.parametrize("text", [block for page in PAGES for block in _blocks(page, "sys")])
def test_the_models_load(text):
    assert symobs.parse(text).outputs


def _commands(page):
    text = page.read_text(encoding="utf-8")
    return [" ".join(found.split()) for found in re.findall(r"(?m)^    symobs (.*)", text)]


@pytest.mark.parametrize("command", [command for page in PAGES for command in _commands(page)])
def test_the_commands_run(command, tmp_path, monkeypatch):
    """Beside the files that the pages suppose their reader to have."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "examples" / "pendulum.sys", tmp_path)
    monkeypatch.chdir(tmp_path)
    run = symobs.simulate(symobs.load("examples/choi-nam.sys"), 200, prbs=True)
    table = np.vstack([run.t / 100, *[run.u] * 3, *[run.y] * 3]).T
    for name in ("run.csv", "log.csv"):
        np.savetxt(name, table, delimiter=",", header="t,u,CH2,volts,encoder,CH1,speed", comments="")
    assert main(shlex.split(command)) == 0


def test_the_c_and_matlab_snippets_run(tmp_path, program):
    page, path = ROOT / "docs" / "code.md", str(ROOT / "examples" / "van-der-pol.sys")
    for lang in ("c", "matlab"):
        assert main(["codegen", path, "--lang", lang, "-o", str(tmp_path)]) == 0
    include, body = _blocks(page, "c")[0].split("\n", 1)
    signals, ending = "const double y[] = {1}, u[] = {0};", "return !(observer.estimate[0] > 0);"
    (tmp_path / "use.c").write_text(f"#include <stddef.h>\n{include}\nint main(void) {{ {signals} {body} {ending} }}")
    subprocess.run([program("gcc"), "use.c", "observer.c", "-lm", "-o", "use"], cwd=tmp_path, check=True)
    assert subprocess.call([tmp_path / "use"]) == 0
    script = f"t = 0; y = 1; u = 0;\n{_blocks(page, 'matlab')[0]}\nassert(estimate(1) > 0)"
    assert subprocess.call([program("octave-cli"), "-qfH", "--eval", script], cwd=tmp_path) == 0


def test_the_readme_quotes_the_real_model_and_answer(capsys):
    path = ROOT / "examples" / "lotka-volterra.sys"
    main(["check", str(path)])
    assert set(_blocks(PAGES[0], "text")[0].splitlines()) <= set(capsys.readouterr().out.splitlines())
    assert _blocks(PAGES[0], "sys")[0] in path.read_text(encoding="utf-8")


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)\)", page.read_text(encoding="utf-8"))]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []

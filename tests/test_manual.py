import re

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


def test_the_readme_quotes_the_real_answer(capsys):
    main(["check", str(ROOT / "examples" / "jo-4-1.sys")])
    assert capsys.readouterr().out.startswith(_blocks(PAGES[0], "text")[0])


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)\)", page.read_text(encoding="utf-8"))]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []

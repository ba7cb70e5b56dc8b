import base64
import html
import json
import re
import subprocess
from xml.etree import ElementTree

import pytest
import sympy as sp

import symobs
from symobs.analysis.derivation import Verbatim, named, say
from symobs.limits import Deadline
from symobs.render.html import Table, Typesetter
from symobs.render.latex import escaped
from symobs.render.mathml import mathml
from symobs.render.page import Findings, page
from tests.support import example, model

TERMS = " + ".join(f"{k}*sin({k}*각도)" for k in range(2, 16))
WIDE = (
    f"system 진자_1|params 질량 = 2, k_on = 3|각도' = _w|_w' = -k_on*각도/질량 - _w + ({TERMS})/(1000 + 각도^2)|"
    "output y = 각도|initial 각도 = 1"
)

# The page forbids scripts, so another one holds it in a frame and measures it.
PROBE = """<!DOCTYPE html><meta charset="utf-8"><iframe src="report.html" width="700"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.querySelector("h1").textContent,
    formulas: all("math").map(formula => box(formula).width),
    stacked: all("mfrac").map(f => box(f.children[0]).bottom <= box(f.children[1]).top),
    images: all("img").map(image => image.naturalWidth),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolling: all(".equations").filter(block => block.scrollWidth > block.clientWidth).length,
    addresses: all("[src], [href]").map(e => (e.getAttribute("src") || e.getAttribute("href")).slice(0, 5)),
    fetched: frames[0].performance.getEntriesByType("resource").length,
    scripts: page.scripts.length,
  });
};
</script>"""


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    return symobs.report(model(WIDE), folder, t_end=2), folder


def _page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def _sections(source):
    return re.findall(r'<h2 id="(\w+)"', source)


def _text(fragment):
    return "".join(ElementTree.fromstring(f"<div>{fragment.replace('<wbr>', '')}</div>").itertext())


def test_chromium_lays_the_page_out(program, wide):
    _, folder = wide
    (folder / "probe.html").write_text(PROBE, encoding="utf-8")
    options = "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files"
    command = [program("chromium"), *options.split(), f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    done = subprocess.run([*command, (folder / "probe.html").as_uri()], capture_output=True, check=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", done.stdout.decode())[1]))
    assert seen["title"] == "진자_1"
    assert len(seen["formulas"]) > 50
    assert min(seen["formulas"]) > 0
    assert set(seen["stacked"]) == {True}
    assert len(seen["images"]) == 1
    assert seen["images"][0] > 500
    assert max(seen["formulas"]) > 700
    assert (seen["overflow"], seen["scrolling"] > 0) == (0, True)
    assert all(address.startswith(("#", "data:")) for address in seen["addresses"])
    assert (seen["fetched"], seen["scripts"]) == (0, 0)


def test_the_page_has_everything_in_order(wide):
    found, folder = wide
    source = _page(folder)
    assert folder / "report.html" in found.files
    assert _sections(source) == ["verdicts", "method", "derivation", "simulation", "code"]
    assert not re.search(r"https?:|url\(|@import", source)
    assert base64.b64encode((folder / "simulation.png").read_bytes()).decode() in source
    assert not re.search(r"[\\$]|uAC01", source.partition('<h2 id="code"')[0])
    assert ">각도</mi>" in source
    files = {
        name: text for lang in ("python", "c", "matlab") for name, text in symobs.codegen(found.observer, lang).items()
    }
    shown = re.findall(r'download="(.*?)" href="data:text/plain;base64,(.*?)".*?<pre><code>(.*?)</code>', source, re.S)
    assert {name: html.unescape(text) for name, _, text in shown} == files
    assert {name: base64.b64decode(data).decode() for name, data, _ in shown} == files


def test_there_is_a_page_without_an_observer(tmp_path):
    symobs.report(example("cubic-damping"), tmp_path, "normal-form")
    assert _sections(_page(tmp_path)) == ["verdicts", "method", "derivation"]
    assert "No observer was designed." in _page(tmp_path)


def test_there_is_code_without_a_simulation(tmp_path):
    symobs.report(model("params a|x' = -a*x|output y = x"), tmp_path)
    assert _sections(_page(tmp_path)) == ["verdicts", "method", "derivation", "code"]
    assert "There is no simulation." in _page(tmp_path)


def test_a_page_out_of_time_keeps_its_verdicts(wide):
    found, _ = wide
    note = "<script>alert('&')</script>"
    source = page(
        Findings(found.check, found.observer.derivation, found.observer, {}, None, None, [note]), Deadline(1e-9)
    )
    assert "locally observable" in source
    assert "The derivation is in derivation.tex." in source
    assert source.count("There is no code. The time limit") == 2
    assert "<script" not in source
    assert note in html.unescape(source)


def test_users_text_stays_text():
    words = r"<b>a</b> &amp; $x_1$ \alpha 속도"
    for block in (say(Verbatim(words)), Table([[words]]), Table([[say(Verbatim(words))]])):
        assert _text(Typesetter([block]).blocks([block])) == words
    assert escaped("a<b & $x_1$") == r"a$<$b \& \$x\_\allowbreak{}1\$"


def test_names_stay_text_in_a_csv(wide):
    header = (wide[1] / "simulation.csv").read_text(encoding="utf-8").partition("\n")[0]
    assert header == "t,y,각도,_w,각도_hat,_w_hat"


def test_a_relation_is_escaped():
    assert _text(mathml(r"a < b \ne c")) == "a<b≠c"


def test_a_long_sum_breaks_between_terms_and_keeps_their_signs():
    x = sp.Symbol("x")
    block = named("p", sum((-1) ** k * (k + 2) * x**k for k in range(8)))
    written = Typesetter([block]).blocks([block])
    assert written.count("<wbr>") == 7
    assert _text(written).strip() == "p=−9x7+8x6−7x5+6x4−5x3+4x2−3x+2"


def test_a_large_matrix_is_listed_by_its_entries():
    block = named("A", sp.ImmutableMatrix(30, 30, lambda i, j: 7 * ((i, j) == (2, 29))))
    assert _text(Typesetter([block]).blocks([block])).split() == ["(A)3,30=7", "other", "entries", "of", "A=0"]

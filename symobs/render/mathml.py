"""LaTeX mathematics as MathML that a browser lays out by itself."""

from __future__ import annotations

import functools
import html
import re
from xml.etree.ElementTree import Element, tostring

from latex2mathml.converter import convert_to_element

# Browsers know no mathvariant but "normal", so the others become classes of the style sheet.
_CLASSES = {"italic": "italic", "bold": "bold", "bold-italic": "bold", "sans-serif": "sans"}
_ACCENTS = {"^": "ˆ", "~": "˜", "˙": "˙", "¨": "¨", "¯": "¯"}
_OPERANDS = {"∂", "…", "⋯"}
_TIGHT = {"|", "‖", "/", "."}
_CLOSING = {")", "]", "}", "|", "‖", "!"}
_PRIMES = {"′", "″", "‴"}
_TALL = {"mfrac", "mtable", "munderover"}
_UPRIGHT_LETTER = re.compile(r"\\mathrm\{([a-zA-Z])\}")


@functools.lru_cache(maxsize=4096)
def mathml(latex: str, is_displayed: bool = False) -> str:
    """An inline <math> element. One that `is_displayed` has fractions and sums at full size."""
    # The converter sets a single upright letter in italics.
    root = convert_to_element(_UPRIGHT_LETTER.sub(r"{\\text{\1}}", latex))
    root.attrib = {"displaystyle": "true"} if is_displayed else {}
    _mend(root)
    return tostring(root, encoding="unicode", short_empty_elements=False)


def _mend(element: Element) -> None:
    """The converter writes for MathJax, which knows more of TeX's spacing and fonts than a browser does."""
    element.text = element.text and html.unescape(element.text)
    _join_word(element)
    text = element.text or ""
    if kind := _CLASSES.get(element.get("mathvariant", "")):
        del element.attrib["mathvariant"]
        element.set("class", kind)
    if element.tag == "mo" and (text.isalpha() or text in _OPERANDS):
        element.tag, element.attrib = "mi", {}
    if element.tag == "mo" and text in _TIGHT:
        element.attrib |= {"lspace": "0", "rspace": "0"}
    if element.tag == "mi" and len(text) > 1:
        element.set("class", f"word {element.get('class', '')}".strip())
    if element.tag == "mi" and "Α" <= text <= "Ω":
        element.set("mathvariant", "normal")
    previous = None
    for child in element:
        _mend(child)
        follows_operator = previous is not None and previous.tag == "mo" and previous.text not in _CLOSING
        if child.tag == "mo" and child.text == "−" and (previous is None or follows_operator):
            child.set("form", "prefix")
        previous = child
    if element.tag == "msup" and element[-1].text in _PRIMES:
        element.tag = "mrow"  # the glyph is raised already
    if element.tag == "mover" and element[-1].text in _ACCENTS:
        element.set("accent", "true")
        element[-1].text, element[-1].attrib = _ACCENTS[element[-1].text], {"stretchy": "false", "class": "accent"}
    # A bracket that may stretch takes the wide form of a tall one, even around a single letter.
    if element.find("mo[@fence='true']") is not None and not any(inner.tag in _TALL for inner in element.iter()):
        for fence in element.iterfind("mo[@fence='true']"):
            fence.set("stretchy", "false")


def _join_word(row: Element) -> None:
    """A name of several letters is one identifier, or it would read as a product."""
    variants = {child.get("mathvariant") for child in row}
    if row.tag == "mrow" and len(row) > 1 and variants in ({"italic"}, {"normal"}) and all(c.text for c in row):
        row.text = "".join(html.unescape(child.text or "") for child in row)
        # Scripts such as Korean have no italics.
        is_upright = variants == {"normal"} or all(child.tag == "mtext" for child in row)
        row.tag, row.attrib = "mi", {"mathvariant": "normal" if is_upright else "italic"}
        del row[:]

"""Installed fonts for names in a script that matplotlib's own font lacks."""

from __future__ import annotations

import functools
import unicodedata

_CANDIDATES = (
    "Noto Sans CJK KR",
    "Noto Sans CJK JP",
    "NanumGothic",
    "Malgun Gothic",
    "Apple SD Gothic Neo",
    "Microsoft YaHei",
    "Yu Gothic",
    "Arial Unicode MS",
)


def fonts_for(text: str) -> list[str]:
    """The families that have all of the text's Korean, Chinese and Japanese letters. Empty if it has none."""
    wide = {ord(letter) for letter in text if unicodedata.east_asian_width(letter) == "W"}
    return [family for family, letters in _installed().items() if wide <= letters] if wide else []


@functools.cache
def _installed() -> dict[str, set[int]]:
    from matplotlib.font_manager import findfont, fontManager, get_font

    names = set(fontManager.get_font_names())
    return {family: set(get_font(findfont(family)).get_charmap()) for family in _CANDIDATES if family in names}

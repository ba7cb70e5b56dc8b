"""A log's file as rows of text, in each of the ways that it might be meant."""

from __future__ import annotations

import csv
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from symobs.errors import InputError
from symobs.model.source import encoding_of
from symobs.threads import alone

Row = tuple[int, list[str]]

_DELIMITERS = (",", ";", "\t", "|", " ")
# Digits are the same in all of these, so the one under which the header has the names is as good as the right one.
_CODE_PAGES = ("cp1252", "cp949", "cp932", "gbk", "cp1251", "cp1253", "cp1250", "mac_roman", "cp437")
_HEAD = 1 << 18
_MOST_UNPACKED = 2_000_000_000


@dataclass(frozen=True)
class Sheet:
    """`rows()` gives each with its number in the file. A text file has a `delimiter`, and `open()` gives its text."""

    title: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    open: Callable[[], IO[str]] | None = None


def sheets(path: Path) -> list[Sheet]:
    try:
        whole = None if path.is_file() else path.read_bytes()  # a pipe can be read once only

        def binary() -> Any:
            return path.open("rb") if whole is None else io.BytesIO(whole)

        with binary() as file:
            head = file.read(_HEAD)
    except OSError as error:
        raise InputError(f"{path}: cannot read the log: {error.strerror}. Check the path.") from None
    if head.startswith(b"PK\x03\x04"):
        return _workbook(path, binary)
    if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"MATLAB 5", b"MATLAB 7", b"\x89")):
        raise InputError(f"{path}: this is not a text table, an xlsx workbook or a MAT-file. Save it as one of those.")
    encodings = [encoding_of(head).replace("utf-8", "utf-8-sig")]
    if encodings == ["utf-8-sig"] and "\ufffd" in head.decode(errors="replace")[:-4]:
        encodings = list(_CODE_PAGES)
    found = []
    for encoding in encodings:
        opener = functools.partial(
            lambda code: io.TextIOWrapper(binary(), code, errors="replace", newline=None), encoding
        )
        found += [Sheet("", functools.partial(_text_rows, path, opener, mark), mark, opener) for mark in _DELIMITERS]
    return found


def _text_rows(path: Path, opener: Callable[[], IO[str]], delimiter: str) -> Iterator[Row]:
    with opener() as file:
        lines = (line.replace("\0", "").replace("\x1a", "") for line in file)
        if delimiter == " ":
            # A date and a clock time stay together, and so do a name and its unit.
            cell = re.compile(r'"([^"]*)"|(\S+(?: (?=\d\d?:\d\d|[AP]M\b|[\[(])\S+)*)')
            for number, line in enumerate(lines, start=1):
                marked = re.sub(r"^\s*([#%]+)\s*", r"\1", line)  # a comment's mark is no column
                yield number, [quoted or plain for quoted, plain in cell.findall(marked)]
            return
        reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t"), 1
        try:
            for cells in reader:
                yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{path}:{start}: the row cannot be read: {error}. Is a quote left open?") from None


def _workbook(path: Path, binary: Callable[[], Any]) -> list[Sheet]:
    import openpyxl

    def opened(file: Any) -> Any:
        with alone(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other features that hold no data
            return openpyxl.load_workbook(file, read_only=True, data_only=True)

    def rows(title: str) -> Iterator[Row]:
        try:
            with binary() as file:
                book = opened(file)
                sheet = book[title]
                sheet.reset_dimensions()
                # openpyxl would round dates to milliseconds, so it is told of none.
                dates, durations, book._date_formats = book._date_formats, book._timedelta_formats, set()
                for number, cells in enumerate(sheet.iter_rows(), start=1):
                    yield number, [_text(_value(cell, dates, durations, book.epoch)) for cell in cells]
        except Exception as error:  # openpyxl has no common class for a damaged file
            raise InputError(f"{path}: the workbook is damaged ({error}). Save it again, or as CSV.") from None

    try:
        with binary() as file:
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _MOST_UNPACKED:
                raise ValueError("it unpacks to more than 2 GB")
            titles = [sheet.title for sheet in opened(file).worksheets]
    except Exception as error:
        raise InputError(
            f"{path}: this is no xlsx workbook that can be read ({error}). Save it as xlsx or CSV."
        ) from None
    return [Sheet(title, functools.partial(rows, title)) for title in titles]


def _value(cell: Any, dates: Collection[int], durations: Collection[int], epoch: datetime.datetime) -> Any:
    """A date is a count of days. In 15 digits that is good to 10 µs, and a time of day alone to less than 1 µs."""
    from openpyxl.utils.datetime import from_excel

    if cell.data_type != "n" or cell.value is None or cell._style_id not in dates or not 0 <= cell.value < 2e6:
        return cell.value
    days, share = divmod(cell.value, 1)
    clock = datetime.timedelta(seconds=round(86_400 * share, 5 if days > 999 else 6))
    if cell._style_id in durations or not days:
        return datetime.timedelta(days) + clock
    return from_excel(days, epoch) + clock


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(round(value.total_seconds() * 1e6), 60_000_000)
        return f"{minutes // 60}:{minutes % 60:02}:{rest / 1e6:09.6f}"
    # An exponent marks a number that is one already, whatever the text cells around it take a point for.
    return "" if value is None else f"{value:.17e}" if isinstance(value, float) else str(value)

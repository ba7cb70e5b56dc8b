"""Compiled code on disk. Whatever goes wrong there costs a compilation, and nothing else."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import sys
import types
from pathlib import Path

from symobs.errors import InputError
from symobs.files import write_files

_MOST_FILES = 2000


def folder() -> Path:
    """SYMOBS_CACHE, or the user's cache folder."""
    if chosen := os.environ.get("SYMOBS_CACHE"):
        return Path(chosen)
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache"), "symobs")


@functools.cache
def _sources_in(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()


@functools.cache
def _own_code() -> bytes:
    """An upgrade that changes the translation, or the steps that any kernel may call, changes every key."""
    translator = Path(__file__).parent
    return (_sources_in(translator) + _sources_in(translator.parent.parent / "steps")).encode()


def identity(known: object) -> object:
    """What stands for a known argument in a key. A kernel stands for all the source in its folder."""
    if not isinstance(known, types.FunctionType):
        return known
    if hasattr(known, "fingerprint"):
        return known.fingerprint
    return known.__module__, known.__qualname__, _sources_in(Path(known.__code__.co_filename).parent)


def key_of(*parts: object) -> str:
    return hashlib.sha256(_own_code() + repr(parts).encode()).hexdigest()[:40]


def _seal(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def read(key: str) -> bytes | None:
    try:
        stored = (folder() / f"{key}.code").read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _seal(key, stored[32:]) else None


def write(key: str, code: bytes) -> None:
    with contextlib.suppress(OSError, InputError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        write_files({folder() / f"{key}.code": _seal(key, code) + code})
        if len(files := list(folder().glob("*.code"))) > _MOST_FILES:
            for path in sorted(files, key=lambda path: path.stat().st_mtime)[: _MOST_FILES // 2]:
                path.unlink()

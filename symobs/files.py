"""Writing files whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Mapping
from pathlib import Path

from symobs.errors import InputError


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a path, but got a {type(path).__name__}.")
    return Path(path)


def identity(path: str | Path) -> object:
    """Equal for two names of one file: through links, or in other case where the file system ignores that."""
    target = os.path.realpath(path)
    with contextlib.suppress(OSError):
        if (found := os.stat(target)).st_ino:
            return found.st_dev, found.st_ino
    return target


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target, and move them into place when all are complete."""
    staged: dict[Path, Path] = {}
    path = Path()
    try:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
            if path.exists() and not path.is_file():
                path.write_bytes(data)  # a pipe or a device, which must not be replaced
                continue
            target = Path(os.path.realpath(path))
            if target.is_symlink():
                raise InputError(f"Cannot write {path}: its links lead in a circle. Choose another place.")
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".symobs-{secrets.token_hex(6)}.part")
            staged[target].write_bytes(data)
        for path, temporary in staged.items():
            os.replace(temporary, path)
    except OSError as error:
        cause = "a file stands where its folder should be" if type(error) is FileExistsError else error.strerror
        raise InputError(f"Cannot write {path}: {cause}. Choose another place.") from None
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()

"""Loading an object file into this process. LLVM aborts on a symbol that it cannot find, so each is looked up first."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import struct
import sys
from collections.abc import Iterator
from typing import Any

# None is the process itself. Windows has the C library that Python uses in ucrtbase, and `__chkstk` in ntdll.
_LIBRARIES: dict[str, tuple[str | None, ...]] = {"win32": ("ucrtbase", "ntdll"), "linux": (None, "libm.so.6")}
_MADE_BY_THE_LOADER = {"", "_GLOBAL_OFFSET_TABLE_"}

# Both are of 64 bits and little-endian. On Windows too, llvmlite writes ELF.
_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"
_SYMBOL_TABLE = 2  # the type of its section in ELF, and of its load command in Mach-O
_EXTERNAL_AND_UNDEFINED = 1


class LinkError(Exception):
    """The code cannot run in this process. The message is a clause that says why."""


def linked(code: bytes, machine: Any) -> Any:
    """The engine that holds the loaded code. It takes over the `machine`."""
    from llvmlite import binding

    addresses = {name: address_of(name) for name in sorted(undefined_symbols(code))}
    if missing := [name for name, address in addresses.items() if address is None]:
        raise LinkError(f"the system's libraries lack {', '.join(missing)}")
    for name, address in addresses.items():
        binding.add_symbol(name, address)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def address_of(name: str) -> int | None:
    for library in _libraries():
        with contextlib.suppress(AttributeError):
            return ctypes.cast(library[name], ctypes.c_void_p).value
    return None


@functools.cache
def _libraries() -> list[ctypes.CDLL]:
    found = []
    for name in _LIBRARIES.get(sys.platform, (None,)):
        with contextlib.suppress(OSError):
            found.append(ctypes.CDLL(name))
    return found


def undefined_symbols(code: bytes) -> set[str]:
    """What an object file needs from outside, by the names that C uses."""
    if code.startswith(_ELF):
        return set(_undefined_in_elf(code)) - _MADE_BY_THE_LOADER
    if code.startswith(_MACH_O):
        return {name.removeprefix("_") for name in _undefined_in_mach_o(code)}
    raise LinkError("symobs cannot read this platform's object files")


def _undefined_in_elf(code: bytes) -> Iterator[str]:
    first, stride, count = struct.unpack_from("<Q10xHH", code, 40)
    sections = [struct.unpack_from("<4xI16xQQI", code, first + place * stride) for place in range(count)]
    for kind, start, size, link in sections:
        if kind == _SYMBOL_TABLE:
            _, names, _, _ = sections[link]
            symbols = struct.iter_unpack("<I2xH16x", code[start : start + size])
            yield from (_name_at(code, names + name) for name, section in symbols if not section)


def _undefined_in_mach_o(code: bytes) -> Iterator[str]:
    (commands,), place = struct.unpack_from("<I", code, 16), 32
    for _ in range(commands):
        command, size = struct.unpack_from("<II", code, place)
        if command == _SYMBOL_TABLE:
            start, count, names = struct.unpack_from("<III", code, place + 8)
            symbols = struct.iter_unpack("<IB11x", code[start : start + 16 * count])
            yield from (_name_at(code, names + name) for name, kind in symbols if kind == _EXTERNAL_AND_UNDEFINED)
        place += size


def _name_at(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()

"""A kernel with its known arguments built in: run by Python at first, and compiled once that is worth the wait."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from symobs.compile.native import cache
from symobs.compile.native.linking import LinkError, linked
from symobs.limits import in_the_background, progress

# About what it costs to start the compiler.
_SECONDS_IN_PYTHON = 0.1
_COMPILER = threading.Lock()
# The first reason why machine code could not be used in this process.
_obstacle: str | None = None


def runs_natively() -> bool:
    """Whether kernels become machine code: it is not forbidden, LLVM works here, and no kernel has failed to link."""
    return os.environ.get("SYMOBS_COMPILE") != "never" and _has_compiler() and _obstacle is None


def obstacle() -> str | None:
    """Why a kernel of this process has had to stay in Python, as a clause. None if none has, or if that is wished."""
    return None if _obstacle is None or os.environ.get("SYMOBS_COMPILE") == "never" else _obstacle


def _record(reason: str) -> None:
    global _obstacle
    _obstacle = _obstacle or reason


class Program:
    """The kernel's first arguments are `known`. The others are numbers, and arrays of doubles or 64-bit integers
    that lie row by row. It returns a whole number. SYMOBS_COMPILE may be "never" or "always".
    """

    def __init__(self, kernel: Callable[..., int], *known: Any) -> None:
        self._kernel, self._known = kernel, known
        self._native: Any = None
        self._seconds, self._is_looked_up, self._may_link = 0.0, False, True

    @property
    def is_compiled(self) -> bool:
        return self._native is not None

    def compile_soon(self) -> None:
        """Compile at the next call, because the caller knows that there is much to do."""
        self._seconds = _SECONDS_IN_PYTHON

    def __call__(self, *arguments: Any) -> int:
        if self._native is None and self._may_link and (wish := os.environ.get("SYMOBS_COMPILE")) != "never":
            is_due = wish == "always" or self._seconds >= _SECONDS_IN_PYTHON
            if is_due or not self._is_looked_up:
                self._load(arguments, is_due)
        if self._native is not None:
            spread: list[Any] = []
            for argument in arguments:
                spread += (_address(argument), *argument.shape) if type(argument) is np.ndarray else (argument,)
            return int(self._native(*spread))
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            status = self._kernel(*self._known, *arguments)
        self._seconds += time.perf_counter() - began
        return status

    def _load(self, arguments: Sequence[Any], may_compile: bool) -> None:
        if not _has_compiler():
            self._may_link = False
            return
        kinds = tuple(
            (item.dtype.kind, item.ndim)
            if isinstance(item, np.ndarray)
            else ("f" if isinstance(item, float) else "i", 0)
            for item in arguments
        )
        key = cache.key_of(*map(cache.identity, (self._kernel, *self._known)), kinds, _machine_name())
        code, self._is_looked_up = cache.read(key), True
        if code is None and may_compile:
            progress("compiling")
            code = in_the_background(lambda: _compiled(self._kernel, self._known, kinds))
            cache.write(key, code)
        if code is None:
            return
        try:
            self._native = in_the_background(lambda: _loaded(code, kinds))
        except LinkError as error:
            _record(str(error))
            self._may_link = False


def _address(array: Any) -> int:
    """The first way is four times as fast, and takes any array that has entries and may be written."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        assert array.flags.c_contiguous
        return int(array.ctypes.data)


@functools.lru_cache(maxsize=256)
def program(kernel: Callable[..., int], *known: Any) -> Program:
    return Program(kernel, *known)


@functools.cache
def _has_compiler() -> bool:
    try:
        from llvmlite import binding

        binding.check_jit_execution()
        _machine()
    except (ImportError, OSError, RuntimeError) as error:
        detail = str(error).strip().partition("\n")[0].rstrip(".")
        _record(f"llvmlite does not work here ({detail})")
        return False
    return True


@functools.cache
def _machine_name() -> tuple[object, ...]:
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features, binding.llvm_version_info


def _machine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, processor, features, _ = _machine_name()
    return binding.Target.from_triple(triple).create_target_machine(
        processor, features, opt=2, codemodel="jitdefault", jit=True
    )


def _compiled(kernel: Any, known: Sequence[Any], kinds: Sequence[tuple[str, int]], machine: Any = None) -> bytes:
    """The object file for a target `machine`, by default this one."""
    from llvmlite import binding, ir

    from symobs.compile.native.translation import Translation
    from symobs.compile.native.values import FLOAT, INTEGER, Buffer

    def stand_in(letter: str, axes: int) -> Any:
        kind = FLOAT if letter == "f" else INTEGER
        return Buffer(ir.Constant(kind.as_pointer(), None), (INTEGER(0),) * axes) if axes else kind(0)

    with _COMPILER:
        translation = Translation()
        entry = translation.function(kernel, [*known, *(stand_in(*kind) for kind in kinds)], "entry")
        for argument in (argument for argument in entry.args if argument.type.is_pointer):
            argument.add_attribute("noalias")
        machine = machine or _machine()
        if "linux" not in machine.triple:
            _keep_library_calls(translation.module)
        module = binding.parse_assembly(str(translation.module))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        # LLVM 22 has written wrong x86 code for statements that it had packed into vector instructions.
        tuning.loop_vectorization, tuning.slp_vectorization = True, getattr(kernel, "checks_itself", False)
        passes = binding.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        return bytes(machine.emit_object(module))


def _keep_library_calls(module: Any) -> None:
    """LLVM would swap in the platform's own functions, such as Apple's `__sincos_stret`, whose bits may differ."""
    for function in module.functions:
        if function.is_declaration and not function.name.startswith("llvm."):
            function.attributes.add("nobuiltin")


def _loaded(code: bytes, kinds: Sequence[tuple[str, int]]) -> Any:
    types: list[Any] = []
    for letter, axes in kinds:
        types += (
            [ctypes.c_void_p, *[ctypes.c_int64] * axes]
            if axes
            else [ctypes.c_double if letter == "f" else ctypes.c_int64]
        )
    with _COMPILER:
        engine = linked(code, _machine())
        function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, *types)(engine.get_function_address("entry"))
    function.engine = engine  # it owns the code
    return function

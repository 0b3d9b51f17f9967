"""Turn LLVM text into machine code in this process, and keep what is used again."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding as llvm

from workers.compiling import compiling
from workers.language.backends.llvm.ir import UNROLL, Code, Value

P = ParamSpec("P")
V = TypeVar("V", bound=Value)

CACHED_CHARACTERS = 16_000_000
"""The bound on the kernel cache, in characters of LLVM text. The machine code is smaller than its text."""

_LOCK = threading.RLock()  # LLVM's global context serves one thread at a time.
_SERIAL = itertools.count()


@dataclass(frozen=True)
class Processor:
    """An instruction set to compile for. `fuses` says whether it has a fused multiply-add."""

    triple: str
    name: str
    features: str
    fuses: bool


@cache
def host() -> Processor:
    triple, features = llvm.get_process_triple(), llvm.get_host_cpu_features()
    fuses = bool(features.get("fma")) or triple.startswith(("aarch64", "arm64"))
    return Processor(triple, llvm.get_host_cpu_name(), features.flatten(), fuses)


@dataclass(frozen=True)
class MachineCode:
    """A compiled function. Its memory is freed when the last reference to this goes."""

    address: int
    library: Any


def routine(write: Callable[P, V]) -> Callable[P, V]:
    """Makes a function of values into a call to machine code that is compiled once a process.

    Compile time then grows with an expression's length, and not with the size of the functions in it.
    """

    @wraps(write)
    def call(*arguments: Any) -> V:
        code, kinds = arguments[0].code, tuple(map(type, arguments))
        body, result = _body(write, kinds, code.fuses)
        symbol = f"{write.__module__}.{write.__name__}"
        code.routines[symbol] = (body, result)
        return code.call(type(result), symbol, *arguments)

    return call  # type: ignore[return-value]


@cache
def _body(write: Callable[..., V], kinds: tuple[type[Value], ...], fuses: bool) -> tuple[Code, V]:
    code = Code(kinds, fuses)
    return code, write(*code.parameters)


class Compiler:
    """Compiles for one processor, and caches by text. Data and sizes are arguments, so equal structures share."""

    def __init__(self, processor: Processor) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self.processor = processor
        self.compilations = 0
        target = llvm.Target.from_triple(processor.triple)
        self._machine = target.create_target_machine(
            processor.name, processor.features, opt=2, reloc="pic", codemodel="small"
        )
        self._linker = llvm.create_lljit_compiler(suppress_errors=False)
        self._routines: dict[str, MachineCode] = {}
        self._kernels: OrderedDict[str, MachineCode] = OrderedDict()
        self._characters = 0

    def compile(self, code: Code, result: Value) -> MachineCode:
        text = code.text(result)
        with _LOCK:
            if text not in self._kernels:
                with compiling():
                    self._kernels[text] = self._link(code, text)
                self._characters += len(text)
            self._kernels.move_to_end(text)
            while self._characters > CACHED_CHARACTERS and len(self._kernels) > 1:
                self._characters -= len(self._kernels.popitem(last=False)[0])
            return self._kernels[text]

    def optimised(self, text: str) -> Any:
        """The module after the few passes that pay: the loops are vectorised and fused as they are written."""
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = self.processor.triple, str(self._machine.target_data)
        module.verify()
        builder = llvm.create_pass_builder(self._machine, llvm.create_pipeline_tuning_options(speed_level=1))
        passes = llvm.create_new_function_pass_manager()
        passes.add_sroa_pass()
        passes.add_loop_rotate_pass()
        if UNROLL in text:
            passes.add_loop_unroll_pass()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
        passes.run(module.get_function("main"), builder)
        return module

    def _link(self, code: Code, text: str) -> MachineCode:
        self.compilations += 1
        library = llvm.JITLibraryBuilder().add_current_process()
        for symbol, (body, result) in code.routines.items():
            if symbol not in self._routines:
                self._routines[symbol] = self._link(body, body.text(result))
            library.import_symbol(symbol, self._routines[symbol].address)
        library.add_object_img(self._machine.emit_object(self.optimised(text))).export_symbol("main")
        linked = library.link(self._linker, f"kernel{next(_SERIAL)}")
        return MachineCode(linked["main"], linked)


@cache
def compiler_for(processor: Processor) -> Compiler:
    with _LOCK:
        return Compiler(processor)

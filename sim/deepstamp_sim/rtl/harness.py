"""Compiles any component into the C++ harness, and runs it: edge lists in, edge lists out."""

import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from amaranth import Cat, ClockDomain, ClockSignal, Module, Signal, Value
from amaranth.back import verilog
from filelock import FileLock

from .. import tools
from ..signals import Times, Trace

_SOURCE = Path(__file__).with_name("harness.cpp")
_FLAGS = [*tools.VERILATOR_FLAGS, "-O3", "--flatten", "--x-assign", "fast", "--x-initial", "0", "--no-assert"]
_MAKE = ["OPT_FAST=-O1", "OPT_GLOBAL=-O1", "VM_PARALLEL_BUILDS=0"]  # a design is quickest to compile whole


def _changes(bits: int) -> np.dtype[np.void]:
    return np.dtype([("time", "<i8"), ("words", "<u8", (-(-bits // 64),))])


def _compile(text: str) -> Path:
    key = hashlib.sha256(repr((text, _SOURCE.read_text(), _FLAGS, _MAKE)).encode()).hexdigest()[:20]
    program = tools.cache_dir() / "harness" / key
    program.parent.mkdir(exist_ok=True)
    environment = os.environ | {"PATH": tools.search_path("verilator"), "MAKEFLAGS": ""}
    with FileLock(program.with_suffix(".lock")):
        if program.exists():
            return program
        # Built away from the cache, and from copies, because make cannot take a path with a space.
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "top.v").write_text(text)
            Path(folder, _SOURCE.name).write_text(_SOURCE.read_text())
            command = ["verilator", "--cc", "--exe", "--build", "-j", "0", "--top-module", "top", *_FLAGS]
            with tools.kept_runtime(Path(folder), [*_FLAGS, *_MAKE]) as make_arguments:
                command += ["--Mdir", ".", "-MAKEFLAGS", " ".join([*_MAKE, *make_arguments])]
                command += ["top.v", _SOURCE.name]
                result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
                if result.returncode:
                    sys.stderr.write(result.stderr[-4000:])
                    raise RuntimeError("Verilator could not compile the gateware")
            partial = program.with_suffix(".partial")
            partial.write_bytes(Path(folder, "Vtop").read_bytes())
            partial.chmod(0o755)
            partial.replace(program)
    return program


class Harness:
    """`inputs` and `outputs` name the ports to drive and to watch. None may be over 64 bits wide.

    `other_domain` names a second clock domain, if the design has one.
    """

    def __init__(
        self, design: Any, inputs: Mapping[str, Any], outputs: Mapping[str, Any], other_domain: str = "other"
    ) -> None:
        self._inputs = {name: Value.cast(port) for name, port in inputs.items()}
        self._outputs = {name: Value.cast(port) for name, port in outputs.items()}
        driven, watched = Cat(self._inputs.values()), Cat(self._outputs.values())
        i, o = Signal(len(driven), name="i"), Signal(len(watched), name="o")
        m = Module()
        m.domains.sync = ClockDomain(reset_less=True)  # registers start as a bitstream leaves them
        m.domains += (other := ClockDomain(other_domain, reset_less=True))
        other.clk.name = "other_clk"
        m.submodules.design = design
        m.d.comb += [driven.eq(i), o.eq(watched)]
        self._in, self._out = _changes(len(i)), _changes(len(o))
        text = verilog.convert(m, ports=[ClockSignal(), other.clk, i, o], emit_src=False)
        self._program = _compile(tools.without_zero_fill(text))

    def run(
        self,
        stimulus: Mapping[str, Trace],
        period: int,
        end: int,
        progress: Callable[[int], None] = lambda time: None,
        other_period: int = 0,
    ) -> dict[str, Trace]:
        with tempfile.TemporaryDirectory() as folder:
            source, sink = Path(folder, "in"), Path(folder, "out")
            self._pack(stimulus).tofile(source)
            command = list(map(str, (self._program, period, other_period, end, source, sink)))
            with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
                assert process.stdout is not None
                for line in process.stdout:
                    progress(int(line))
            if process.returncode:
                raise RuntimeError(f"the simulation stopped with status {process.returncode}")
            progress(end)
            return self._unpack(np.fromfile(sink, self._out))

    def _pack(self, stimulus: Mapping[str, Trace]) -> Any:
        times: Times = np.unique(np.concatenate([[0], *(trace.times for trace in stimulus.values())]))
        changes = np.zeros(len(times), self._in)
        changes["time"], start = times, 0
        for name, port in self._inputs.items():
            values, (word, shift) = stimulus[name].at(times).astype(np.uint64), divmod(start, 64)
            changes["words"][:, word] |= values << np.uint64(shift)
            if shift + len(port) > 64:
                changes["words"][:, word + 1] |= values >> np.uint64(64 - shift)
            start += len(port)
        return changes

    def _unpack(self, changes: Any) -> dict[str, Trace]:
        traces, start = {}, 0
        for name, port in self._outputs.items():
            word, shift = divmod(start, 64)
            values = changes["words"][:, word] >> np.uint64(shift)
            if shift + len(port) > 64:
                values |= changes["words"][:, word + 1] << np.uint64(64 - shift)
            values = (values << np.uint64(64 - len(port))).view(
                np.int64 if port.shape().signed else np.uint64
            )
            values = (values >> values.dtype.type(64 - len(port))).astype(np.int64)
            traces[name] = Trace.of(changes["time"], values, int(values[0]))
            start += len(port)
        return traces

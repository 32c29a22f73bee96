"""Compiles Verilog for Icarus or Verilator, and runs cocotb on it. All of that goes through cocotb-test."""

import hashlib
import io
import logging
import os
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO
from unittest import mock

import cocotb
from cocotb_test import simulator as cocotb_test
from filelock import FileLock

from deepstamp.errors import InputError

from .. import tools

SIMULATORS = {"icarus": "iverilog", "verilator": "verilator"}  # and the program that compiles for each
# Verilator can write FST only with the headers of zlib and LZ4, which it is not installed with.
TRACE_SUFFIXES = {"icarus": ".fst", "verilator": ".vcd"}

# cocotb and cocotb-test let these override their arguments.
_OVERRIDES = ("COCOTB_RESULTS_FILE", "COCOTB_TESTCASE", "COCOTB_TEST_FILTER", "MAKEFLAGS")
_VERILATOR_MAKE = ["OPT_FAST=-O1", "OPT_GLOBAL=-O1", "VM_PARALLEL_BUILDS=0"]
# How the names of intermediate results begin. They are most of a design's wires, and a trace leaves them out.
_INTERMEDIATE = ("$", "port$")


def check_simulator(simulator: str) -> None:
    if simulator not in SIMULATORS:
        raise InputError(f"there is no simulator {simulator!r}; choose from {', '.join(SIMULATORS)}")


def _tracer(verilog: str, file: str) -> str:
    """A module that has Icarus write the named signals to `file`. Amaranth names a module by its path."""
    lines = [f'$dumpfile("{file}");']
    for path, body in re.findall(r"^module \\?([^\s(]+)(.*?)^endmodule", verilog, re.DOTALL | re.MULTILINE):
        # The declarations of wires and registers, but not of memories.
        for name in re.findall(
            r"^  (?:wire|reg) (?:signed )?(?:\[\S+\] )?\\?([^\s;]+) *[;=]", body, re.MULTILINE
        ):
            if not name.startswith(_INTERMEDIATE):
                escaped = ".".join(f"\\{part} " for part in [*path.split("."), name])
                lines.append(f"$dumpvars(0, {escaped});")
    return "\n".join(["module tracer;", "initial begin", *lines, "end", "endmodule", ""])


@dataclass(frozen=True, kw_only=True)
class Build:
    """The module `top` of the text `verilog`, for one simulator. With `tracing`, a run writes a trace.

    Each build is compiled once, and then kept in deepstamp's cache under a hash of all that went into it.
    """

    verilog: str
    top: str
    simulator: str = "icarus"
    tracing: bool = False
    includes: Sequence[Path] = ()
    defines: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_simulator(self.simulator)

    def program(self) -> Path:
        """The compiled simulation."""
        program = tools.cache_dir() / "testbench" / self._key()
        program.parent.mkdir(exist_ok=True)
        with FileLock(program.with_suffix(".lock")):
            if not program.exists():
                print(f"Compiling `{self.top}` for {self.simulator}", file=sys.stderr)
                self._compile(program)
        return program

    def simulate(self, folder: Path, module: str, test_filter: str, plusargs: Sequence[str]) -> Path:
        """Runs the tests of `module` that `test_filter` finds, in `folder`. Returns cocotb's results file."""
        (folder / self._program_name).symlink_to(self.program())
        results = folder / "results.xml"
        plus_args = list(plusargs)
        if self.tracing and self.simulator == "icarus":
            plus_args.append("-fst")
        elif self.tracing:
            plus_args += ["--trace", "--trace-file", self.trace_name]
        options = {"module": module, "testcase": test_filter, "plus_args": plus_args, "seed": 1}
        with self._tool(folder, sys.stdout, **options) as tool:
            os.environ["COCOTB_RESULTS_FILE"] = str(results)
            # cocotb would otherwise recompile every library, to explain its assertions too.
            explained = f"{module.rpartition('.')[2]}.py */testbench/*.py"
            os.environ.setdefault("COCOTB_REWRITE_ASSERTION_FILES", explained)
            tool.set_env()
            run_command = tool.build_command()[-1]  # the others would compile it again
            try:
                tool.execute([run_command])
            except SystemExit as stop:  # how cocotb-test reports a program's failure
                raise RuntimeError(f"{self.simulator} stopped: {stop}") from None
        return results

    @property
    def trace_name(self) -> str:
        """The file that a run with `tracing` leaves in its folder."""
        return self.top + TRACE_SUFFIXES[self.simulator]

    @property
    def _program_name(self) -> str:
        return f"{self.top}.vvp" if self.simulator == "icarus" else self.top

    def _key(self) -> str:
        compiler = shutil.which(SIMULATORS[self.simulator], path=self._search_path())
        included = [
            file.read_bytes() for path in self.includes for file in sorted(path.iterdir()) if file.is_file()
        ]
        # A Verilator build is linked to the cocotb that it was made with, by its path.
        programs = (compiler, os.path.getmtime(str(compiler)), cocotb.__version__, cocotb.__file__)
        inputs = (self, included, programs, Path(__file__).read_bytes())
        return hashlib.sha256(repr(inputs).encode()).hexdigest()[:20]

    def _search_path(self) -> str:
        return tools.search_path(SIMULATORS[self.simulator])

    def _compile(self, program: Path) -> None:
        # Built away from the cache, because make cannot take a path with a space.
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            log = io.StringIO()
            prepare = self._for_icarus if self.simulator == "icarus" else self._for_verilator
            with (
                prepare(folder) as options,
                self._tool(folder, log, module="", compile_only=True, **options) as tool,
            ):
                try:
                    tool.run()
                except SystemExit:
                    sys.stderr.write(log.getvalue()[-4000:])
                    raise RuntimeError(f"{self.simulator} could not compile `{self.top}`") from None
            partial = program.with_suffix(".partial")
            shutil.copy(folder / self._program_name, partial)
            partial.replace(program)

    @contextmanager
    def _for_icarus(self, folder: Path) -> Iterator[dict[str, Any]]:
        """Writes the sources into `folder`, and gives cocotb-test's options for compiling them."""
        verilog = self.verilog
        flags = ["-g2005"]  # under -g2012, the default, Icarus skips Yosys's `always @*` blocks at time 0
        if self.tracing:
            verilog += _tracer(self.verilog, self.trace_name)
            flags += ["-s", "tracer"]
        (folder / "top.v").write_text(verilog)
        yield {"compile_args": flags}

    @contextmanager
    def _for_verilator(self, folder: Path) -> Iterator[dict[str, Any]]:
        """As `_for_icarus`."""
        (folder / "top.v").write_text(tools.without_zero_fill(self.verilog))
        # cocotb-test makes every signal writable from Python, which stops nearly all optimisation.
        rules = [f'public_flat_rw -module "{self.top}" -var "*"']
        rules += [f'tracing_off -scope "*.{prefix}*"' for prefix in _INTERMEDIATE]
        settings = folder / "settings.vlt"
        settings.write_text("\n".join(["`verilator_config", *rules, ""]))
        flags = [*tools.VERILATOR_FLAGS, "-Wno-UNOPTFLAT", "--no-public-flat-rw", "--x-initial", "0"]
        if self.tracing:
            flags.append("--trace")
        with tools.kept_runtime(folder, [*flags, *_VERILATOR_MAKE]) as make_arguments:
            make_arguments += ["-j2", *_VERILATOR_MAKE, f"PYTHON3={sys.executable}"]
            yield {"compile_args": [*flags, str(settings)], "make_args": make_arguments}

    @contextmanager
    def _tool(self, folder: Path, output: TextIO, **options: Any) -> Iterator[Any]:
        """cocotb-test's simulator, which prints to `output`. What it changes in this process is put back."""
        on_interrupt = signal.getsignal(signal.SIGINT)
        on_terminate = signal.getsignal(signal.SIGTERM)
        kind = cocotb_test.Icarus if self.simulator == "icarus" else cocotb_test.Verilator
        (folder / "top.v").touch()
        tool = kind(
            verilog_sources=[str(folder / "top.v")],
            toplevel=self.top,
            sim_build=str(folder),
            includes=list(map(str, self.includes)),
            defines=list(self.defines),
            timescale="1ps/1ps",
            waves=False,
            sim_args=["-n"],  # Icarus is to end on Ctrl-C, and not to prompt
            **options,
        )
        tool.logger = logging.Logger(self.simulator)
        tool.logger.addHandler(logging.StreamHandler(output))
        signal.signal(signal.SIGINT, on_interrupt)
        environment = {name: value for name, value in os.environ.items() if name not in _OVERRIDES}
        try:
            with mock.patch.dict(os.environ, environment | {"PATH": self._search_path()}, clear=True):
                yield tool
        finally:
            signal.signal(signal.SIGTERM, on_terminate)

"""Finds the simulators, or installs them from conda-forge into the user's cache."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

from deepstamp.errors import InputError
from deepstamp.files import write_whole

# Each program's flag for its version, and the oldest that works.
_PROGRAMS = {"verilator": ("--version", (5, 36)), "iverilog": ("-V", (12, 0))}
_PACKAGES = ["verilator>=5.036", "iverilog>=12", "cxx-compiler", "make"]

# Verilator's warnings that Yosys's output sets off and that mean nothing there.
VERILATOR_FLAGS = ["-Wno-WIDTH", "-Wno-CASEINCOMPLETE", "-Wno-CASEOVERLAP", "-Wno-UNSIGNED", "-Wno-CMPCONST"]


def without_zero_fill(verilog: str) -> str:
    """Drops the `initial` blocks that set each word of a memory to zero, which take long to compile.

    With `--x-initial 0`, Verilator starts a memory so anyway.
    """
    return re.sub(r"  initial begin\n(?:    \S+ ?\[\d+\] = \d+'[hd]0+;\n)+  end\n", "", verilog)


def cache_dir() -> Path:
    folder = Path(os.environ.get("DEEPSTAMP_CACHE") or user_cache_path("deepstamp")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: {error.strerror}; set DEEPSTAMP_CACHE to a folder you can write"
        ) from None
    return folder


def _on_path(program: str) -> bool:
    flag, oldest = _PROGRAMS[program]
    if not shutil.which(program):
        return False
    if program == "verilator" and not (shutil.which("make") and shutil.which("c++")):
        return False
    version = re.search(
        r"(\d+)\.(\d+)", subprocess.run([program, flag], capture_output=True, text=True).stdout
    )
    return version is not None and tuple(map(int, version.groups())) >= oldest


@cache
def search_path(program: str) -> str:
    """A PATH on which `program`, `verilator` or `iverilog`, works."""
    path = os.environ.get("PATH", os.defpath)
    if _on_path(program):
        return path
    prefix = cache_dir() / "tools"
    done = prefix / ".complete"
    with FileLock(cache_dir() / "tools.lock"):
        if not done.exists():
            print(
                f"Installing Verilator, Icarus and a C++ compiler from conda-forge into {prefix} "
                "(once; a 250 MB download)",
                file=sys.stderr,
            )
            result = subprocess.run([sys.executable, "-m", __name__, prefix], capture_output=True, text=True)
            if result.returncode:
                cause = (result.stderr.strip().splitlines() or ["no message"])[-1]
                raise InputError(
                    f"could not install the simulators ({cause}); check the network, or put "
                    "Verilator 5.036 or later, make and a C++ compiler on PATH"
                )
            done.touch()
    return f"{prefix / 'bin'}{os.pathsep}{path}"


@contextmanager
def kept_runtime(folder: Path, flags: Sequence[str]) -> Iterator[list[str]]:
    """Spares a build in `folder` the compiling of Verilator's own library, which takes longer than a design.

    It gives the arguments that make needs for that. The first build with these `flags`, Verilator's and
    make's, compiles the library as usual, and leaves its object files in the cache.
    """
    verilator = str(shutil.which("verilator", path=search_path("verilator")))
    key = hashlib.sha256(repr((verilator, os.path.getmtime(verilator), flags)).encode()).hexdigest()[:20]
    kept = cache_dir() / "runtime" / key
    kept.mkdir(parents=True, exist_ok=True)
    names = [Path(shutil.copy(file, folder)).name for file in kept.glob("verilated*.o")]
    yield [f"--assume-old={name}" for name in names]
    for file in folder.glob("verilated*.o"):
        if file.name not in names:
            with write_whole(kept / file.name) as copy:
                copy.write(file.read_bytes())


async def _install(prefix: Path) -> None:
    import rattler

    gateway = rattler.Gateway(cache_dir=prefix.parent / "index")
    found = await rattler.solve(
        ["conda-forge"], _PACKAGES, gateway=gateway, virtual_packages=rattler.VirtualPackage.detect()
    )
    await rattler.install(found, prefix, cache_dir=prefix.parent / "packages", show_progress=False)


if __name__ == "__main__":
    import asyncio

    asyncio.run(_install(Path(sys.argv[1])))
    os._exit(0)  # the installer's native threads can crash an orderly shutdown

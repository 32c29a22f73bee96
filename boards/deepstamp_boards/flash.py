"""Writes a board's flash memory through openFPGALoader."""

import os
import shutil
import subprocess
from pathlib import Path

from deepstamp.errors import InputError


def find_loader() -> str:
    named = os.environ.get("OPENFPGALOADER")
    program = shutil.which(named or "openFPGALoader")
    if named and not program:
        raise InputError(
            f"--flash needs openFPGALoader, but OPENFPGALOADER names {named}, which is no program"
        )
    if not program:
        raise InputError(
            "--flash needs openFPGALoader; install it and put it on PATH, or name it in OPENFPGALOADER"
        )
    return program


def write_flash(program: str, board: str, bitstream: Path) -> None:
    """`board` is openFPGALoader's name for it. Its progress goes to standard error."""
    command = [program, "--board", board, "--write-flash", "--verify", str(bitstream.absolute())]
    if subprocess.run(command, stdin=subprocess.DEVNULL, stdout=2).returncode:
        raise InputError(
            f"openFPGALoader could not write the flash, though {bitstream} is good; check the USB cable, "
            f"the udev rule and --loader-board, then run: {' '.join(command)}"
        )

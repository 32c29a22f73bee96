"""The options and the output that the analysis commands share."""

import json
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from ._warnings import shown

Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Plot = Annotated[
    Path | None,
    typer.Option("--plot", metavar="FILE", help="Draw the result in this file: .png, .pdf or .svg."),
]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Mapping[str, Any]) -> None:
    """One object on standard output. NumPy's values become plain ones, and NaN becomes null."""
    if shown and "warnings" in result:
        result = {**result, "warnings": [*shown, *result["warnings"]]}
    print(json.dumps(_plain(result), indent=2), flush=True)


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)

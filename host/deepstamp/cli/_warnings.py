"""Shows the package's `DataWarning`s as the commands' own warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import DataWarning

shown: list[str] = []  # by the command that is running, for its --json


@contextmanager
def showing_warnings() -> Iterator[None]:
    """In the block, each different `DataWarning` is printed once, as one line on standard error."""
    with warnings.catch_warnings(action="always", category=DataWarning):
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
            if not issubclass(category, DataWarning):
                show_other(message, category, *place, **options)
            elif str(message) not in shown:
                shown.append(str(message))
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        try:
            yield
        finally:
            shown.clear()

import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from .sweeps import leave_the_rest_to_soak

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    leave_the_rest_to_soak(items)
    # The longest tests go first, so that no core is left idle at the end.
    items.sort(key=lambda item: item.path.parent.name != "system")


def pytest_collection_finish():
    """Spares the garbage collector from searching all the modules and tests, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


def _real_data(name):
    folder = Path(os.environ.get("DEEPSTAMP_DATA") or Path(__file__).parents[2] / "shared" / "data") / name
    if not folder.is_dir():
        reason = f"no data in {folder}; set DEEPSTAMP_DATA"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder.absolute()


@pytest.fixture(scope="session")
def gnss():
    """The folder of real receiver captures, which is not part of this repository."""
    return _real_data("gnss")


@pytest.fixture(scope="session")
def timetransfer():
    """Real CGGTTS, RINEX and counter files, which are not part of this repository."""
    return _real_data("timetransfer")


@pytest.fixture
def rtklib():
    if not shutil.which("rnx2rtkp"):
        reason = "RTKLIB's rnx2rtkp is not on PATH; on Debian: apt install rtklib"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)

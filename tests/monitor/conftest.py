import pytest

from ..helpers import Run


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.delenv("DEEPSTAMP_WEBHOOK", raising=False)


@pytest.fixture(scope="package")
def sound_run(tmp_path_factory):
    """Half a minute with no fault."""
    return Run(tmp_path_factory.mktemp("run"), seconds=30, event_rate=20, drifts_ppm=(-1.2,))

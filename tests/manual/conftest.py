import pytest

from .reader import Reader


@pytest.fixture
def reader(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Reader(request) as reader:
        yield reader

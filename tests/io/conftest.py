import pytest

import ccmdp
from ccmdp.io.tables import delimited


@pytest.fixture(params=["python", "arrow"])
def splitter(request, monkeypatch):
    """Runs a test on the path of small files, and again on the path of large ones."""
    if request.param == "arrow":
        monkeypatch.setattr(delimited, "LARGE", 0)


@pytest.fixture
def saved(tmp_path):
    """Saves text or bytes as they are, and gives the path."""

    def save(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(saved, splitter):
    """Reads the text of a table."""
    return lambda content, **options: ccmdp.read_table(
        saved(content), **{"horizon": 2, "start": 1, **options}
    )

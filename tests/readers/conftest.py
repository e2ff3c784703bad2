import pytest

from rayrbc.readers import delimited, npy, text


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="data.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["by blocks", "by rows"])
def either_way(request, monkeypatch):
    """Read tables as usual, and as those are that pyarrow declines."""
    if request.param == "by rows":
        monkeypatch.setattr(delimited, "MOST_ARROW_COLUMNS", 0)


@pytest.fixture
def small_pieces(monkeypatch):
    """Make small files cross many of the boundaries at which readers stream."""
    monkeypatch.setattr(text, "CHUNK_CHARACTERS", 16)
    monkeypatch.setattr(npy, "PIECE_ENTRIES", 5)

import pytest

from rayrbc.readers import npy, tables, text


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
    """Read tables as usual, and as the widest are."""
    if request.param == "by rows":
        monkeypatch.setattr(tables, "MOST_ARROW_COLUMNS", 0)


@pytest.fixture
def small_pieces(monkeypatch):
    """Make small files cross many of the boundaries at which readers stream."""
    monkeypatch.setattr(text, "CHUNK_CHARACTERS", 16)
    monkeypatch.setattr(npy, "PIECE_ENTRIES", 5)

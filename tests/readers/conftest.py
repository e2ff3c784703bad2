import pytest

from rayrbc.readers import npy, text


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="data.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def small_pieces(monkeypatch):
    """Make small files cross many of the boundaries at which readers stream."""
    monkeypatch.setattr(text, "CHUNK_CHARACTERS", 16)
    monkeypatch.setattr(npy, "PIECE_ENTRIES", 5)

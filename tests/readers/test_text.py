"""Finding files and decoding their text."""

import bz2
import codecs
import gzip
import lzma
import pickle

import pytest

from rayrbc import InputError
from rayrbc.readers import limits, read_matrix, read_samples
from rayrbc.readers.text import read_text, text_chunks

TEXT = "Größe,prix €\n1,2\n3,4\n"


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.rstrip().encode(),
    ],
    ids=range(11),
)
def test_text_is_the_same_however_it_was_saved(save, content, compress):
    assert read_text(save(compress(content))) == TEXT


def test_home_spaces_and_accents_in_a_path(save, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    save("1,2\n3,4\n", "mes données.csv")
    assert read_matrix("~/mes données.csv").tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a9a.t", "LIBSVM collection of Chang and Lin"),
        ("news20.bz2", "LIBSVM collection"),
        ("matirx.csv", "does not exist. Did you mean 'matrix.csv'"),
        ("nowhere/x.csv", "does not exist.$"),
    ],
)
def test_a_missing_file_gets_advice(save, tmp_path, name, message):
    save("1", "matrix.csv")
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path / name)


def test_a_folder_is_no_matrix(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        read_matrix(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b" \n\n", "is empty"),
        (pickle.dumps([1, 2]), "a pickle, which is never loaded"),
        (b"<!DOCTYPE html><html>404", "a web page"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"1,2\n3,4\n\0\0\0\0", "line 3: a zero byte"),
        (gzip.compress(b"1,2\n" * 1000, mtime=0)[:-12], "damaged or cut short"),
    ],
    ids=range(7),
)
def test_a_file_that_holds_no_data_is_named_for_what_it_is(save, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(content))


@pytest.mark.parametrize("line", ["1,2,3,4\n", "1 1:1 2:1\n"])
def test_a_small_file_that_unpacks_beyond_memory_is_refused(save, monkeypatch, line):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 10_000)
    monkeypatch.setattr("rayrbc.readers.text.CHUNK_CHARACTERS", 100)
    path = save(gzip.compress(line.encode() * 10_000))
    for read in (read_text, read_samples):
        with pytest.raises(InputError, match="above the limit"):
            read(path)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("line", ["1,2,3,4\n", "1 1:1 2:1\n", "* an MPS comment\n"])
def test_a_small_file_may_not_hold_a_vast_one(save, monkeypatch, compress, line):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 4_000_000)
    part = compress(line.encode() * 100_000)
    assert len(read_text(save(part, "small"))) == 100_000 * len(line)
    honest = compress("".join(f"{n * n % 9973}\n" for n in range(20_000)).encode())
    parsed = []
    with pytest.raises(InputError, match="limit of 200 times its size plus 4 MB"):
        parsed.extend(len(chunk.text) for chunk in text_chunks(save(honest + part * 100)))
    assert sum(parsed) < 4_000_000


def test_42_gb_of_rows_in_61_mb_are_refused_before_they_are_held(save):
    path = save(gzip.compress(b"1,2,3,4\n" * 2**20) * 5000, "rows.csv.gz")
    with pytest.raises(InputError, match="limit of 200 times its size plus 250 MB"):
        read_samples(path)


def test_windows_1252_may_first_show_far_into_a_file(save):
    text = "plain\n" * 100_000 + "Zürich €\n"
    assert read_text(save(text.encode("cp1252"))) == text

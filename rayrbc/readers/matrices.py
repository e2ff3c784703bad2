"""Matrices and vectors from a file of any format."""

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, as_matrix, as_real, as_vector, dense
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike
from rayrbc.readers.formats import Format, identify, is_matrix, is_vector
from rayrbc.readers.libsvm import read_libsvm


def read_matrix(path: PathLike, *, header: bool | None = None) -> Matrix:
    r"""Read a matrix of finite numbers from a file of any format.

    From a LIBSVM file it reads the features. docs/formats.md introduces the formats, and the finer
    rules below hold wherever a problem reads a file.

    **Text.** Any kind of line end is accepted, and a byte-order mark is optional. Without that
    mark, UTF-16 must start with a Latin letter, a digit or punctuation. Text that is not Unicode is
    read as Windows-1252, which can misspell names but does not affect numbers.

    **Tables.** Excel's `sep=` line is understood. Cells may have spaces, or single or double
    quotation marks, around them. A matrix cannot hold text. Titles, a header and up to two rows of
    units may precede the data. Unnamed empty columns at the edges are skipped. These are refused:

    - A row or header of another length than the rest, apart from empty cells at a row's end.
    - An unclosed quotation mark. A cell of over 131,072 characters may be mistaken for one.
    - Digit grouping, units, `(2)` for -2, or a mixture of decimal points and decimal commas.
    - `1,234` (or `1.234` between semicolons), if no other number in the first 200 lines shows
      which decimal mark is in use.
    - A single column with unquoted decimal commas, which looks like two columns.

    Reading is about ten times slower for tables of over 30,000 columns, and for runs of rows with
    comments or with unusual marks for missing values.

    **The first row** is judged by the first 200 lines:

    - It is a header if it has mostly words above numeric columns, or a name given as `target` or
      in `drop`. Years or evenly spaced numbers beside a word, as in `region,2020,2021`, are a
      header too.
    - It is data if it has ordinary numbers, or a word that recurs in its column.
    - It is refused as ambiguous if it has only numbers that stand out from the rows below, such as
      years, wavelengths or the `0,1,2` of pandas. It is also refused if it has ordinary numbers
      beside a word that never recurs, in a column with few distinct values.
    - If the table has only words, the row is data if most of its words recur below. It is a header
      if they never recur in columns with few distinct values. Otherwise it is refused.

    **Matrix Market** files may be `coordinate` or `array`; `real`, `integer` or `pattern`; and
    `general`, `symmetric` or `skew-symmetric`. They must hold as many entries as they announce. An
    entry that is given twice is refused.

    **Partial reading.** A worker can load its own rows or columns of a NumPy, Matrix Market or
    SciPy (CSR, CSC or COO) file without holding the rest. For a LIBSVM file, this works only for
    columns.

    Args:
        path: The file, in which `~` is your home folder. `"data.mat:A"` selects one array of a
            `.mat` or `.npz` file, and `"data.mat:Problem.A"` a field of a MATLAB struct. By default
            the file's only matrix is read.
        header: Whether a table's first row is a header. By default this is inferred.

    Returns:
        A float64 matrix: a SciPy `csr_array` if the file is sparse, and otherwise a NumPy array.

    Examples:
        >>> from pathlib import Path
        >>> from rayrbc.readers import read_matrix
        >>> _ = Path("matrix.csv").write_text("a;b\n1,5;2\n3;4\n")
        >>> read_matrix("matrix.csv").tolist()
        [[1.5, 2.0], [3.0, 4.0]]
    """
    return matrix_rows(path, slice(None), header)


def read_vector(path: PathLike, allow_infinite: bool = False) -> Vector:
    r"""Read a vector that was saved as one row or one column, in any format.

    From a LIBSVM file it reads the labels.

    Args:
        path: The file. `"data.mat:b"` selects one array of a `.mat` or `.npz` file. By default the
            file's only vector is read.
        allow_infinite: Whether to accept infinite entries, as in bounds. NaN is always refused.

    Returns:
        A one-dimensional float64 array.

    Examples:
        >>> from pathlib import Path
        >>> from rayrbc.readers import read_vector
        >>> _ = Path("upper.txt").write_text("1\n2.5\ninf\n")
        >>> read_vector("upper.txt", allow_infinite=True).tolist()
        [1.0, 2.5, inf]
    """
    source = identify(path)
    if source.format is Format.LIBSVM:
        return read_libsvm([source.path])[1]
    stored = source.choose(source.arrays(), is_vector)
    if min(stored.shape) > 1:
        cause = f"{source} must hold one row or one column, but has shape {stored.shape}."
        if source.format is Format.TABLE and stored.shape[1] == 2:
            cause += " If its commas are decimal marks, write points instead."
        raise InputError(cause)
    return checked_vector(str(source), stored.whole(), None, allow_infinite)


def matrix_shape(path: PathLike, header: bool | None = None) -> tuple[int, int]:
    """The shape of `read_matrix(path)`. For .npy, .npz and Matrix Market it costs a header."""
    source = identify(path, header)
    height, width = source.choose(source.arrays(), is_matrix).shape
    return height, width


def matrix_rows(path: PathLike, rows: slice, header: bool | None = None) -> Matrix:
    """`read_matrix(path)[rows]`. For .npy, .npz and Matrix Market, no other rows are held."""
    source = identify(path, header)
    stored = source.choose(source.arrays(), is_matrix)
    span = run_of(rows, stored.shape[0], "rows", source)
    name = f"{source}, from row {span.start + 1} on," if span.start else str(source)
    return as_matrix(name, stored.rows(span))


def run_of(wanted: slice, count: int, kind: str, where: object) -> range:
    """Consecutive rows or columns, at least one."""
    span = range(count)[wanted]
    if span.step != 1 or not span:
        raise InputError(f"{wanted} is not a run of the {count} {kind} of {where}.")
    return span


def checked_vector(name: str, values: Matrix, length: int | None, allow_infinite: bool) -> Vector:
    """`as_vector`, which can let infinite entries through."""
    if not allow_infinite:
        return as_vector(name, values, length)
    array = as_real(name, dense(values))
    as_vector(name, np.where(np.isinf(array), 0, array), length)
    return array.flatten()

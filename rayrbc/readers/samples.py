"""Samples for regression and classification: reading them, and preparing them for a solver."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector, as_matrix, as_vector, unmasked
from rayrbc.core.errors import InputError, check_count, check_flags
from rayrbc.readers.files import PathLike
from rayrbc.readers.formats import Format, Source, identify, is_matrix, is_vector
from rayrbc.readers.headings import Columns, Heading, each_of, place_of, target_column
from rayrbc.readers.incomplete import RowRules, complete_rows
from rayrbc.readers.indicators import as_codes, as_indicators, recoded
from rayrbc.readers.levels import Levels, agreed_levels
from rayrbc.readers.libsvm import read_libsvm
from rayrbc.readers.parts import PartFiles, gathered, table_of
from rayrbc.readers.stored import StoredArray
from rayrbc.readers.tables import Table

logger = logging.getLogger(__name__)


class _Fields(NamedTuple):
    features: Matrix
    targets: NDArray[Any]
    zero_based: bool | None = None


class Samples(_Fields):
    """The samples that `read_samples` returns. They unpack as `features, targets, zero_based`.

    Attributes:
        features: A matrix with one row for each sample. It is sparse if the file is.
        targets: The target of each sample, as a float or a text label.
        zero_based: Whether a LIBSVM file's indices count from 0. It is None for other formats.
        heading: The names of the columns, as `heading.features` and `heading.target`, or None if
            they have none. A one-hot column has a name such as `town=Bern`.
    """

    heading = Heading()

    def under(self, heading: Heading) -> Self:
        """The same arrays with this heading."""
        named = self._replace()
        named.heading = heading
        return named

    def with_indicators(self, agreed: Mapping[int, Levels] | None = None) -> Self:
        """Their codes for text become indicators of the agreed levels, by default their own."""
        features, own = self.features, self.heading.levels
        if agreed is None:
            agreed = agreed_levels({"": own}, features.shape[0])
        heading = self.heading.with_indicators(agreed, features.shape[1])
        features = as_indicators(recoded(features, own, agreed), agreed)
        return self._replace(features=features).under(heading)

    def with_codes(self) -> Self:
        if not (coded := self.heading.coded):
            return self
        return self._replace(features=as_codes(self.features, coded.levels)).under(coded)


def read_samples(
    path: PathLike | Any,
    target: str | int | None = None,
    features: int | None = None,
    zero_based: bool | None = None,
    *,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
) -> Samples:
    r"""Read the features and targets for a regression or classification, from any format.

    Columns of text are one-hot encoded, and notes on what was skipped are logged as warnings.
    docs/formats.md introduces the formats. The finer rules below also hold for the `data` of every
    problem, and `read_matrix` has those for the layout of a table.

    **Targets.** They are all numbers or all text. In an `.npz` or `.mat` file, the features are
    the only matrix, and the targets are the vector with an entry for each of its rows. A last row
    of totals is refused. It is recognised by a word such as `Total`, or by holding the sums of most
    columns.

    **LIBSVM.** A line with only a label is a sample whose features are all zero. A repeated index,
    a missing label and several labels on one line are refused. If there are very many empty
    columns, as with hashed features, regressions leave them out and set their coefficients to 0.
    A problem refuses a test file that has an index 0 if the training file counts from 1.

    **Text.** A column is refused as identifiers if every row has a different text, or if it has
    over 20 levels with fewer than two rows each on average. In large data, it is refused as soon as
    it shows a million levels in under two million rows. If the first column is text, a row that
    starts with `#` or `%` could be a comment, so such a cell must be in quotation marks.

    **Parquet and typed tables.** Integers, floats, decimals and booleans are numbers, and so are
    strings that spell numbers. A null among strings is an empty cell. A categorical column is
    one-hot encoded however many levels it has. Timestamps, dates, durations, bytes, lists, structs
    and maps are refused unless they are in `drop`. A pandas index in a Parquet file is the first
    column if it has a name, and is otherwise skipped.

    **Parts.** Parts without rows are skipped, and a file that is given twice is refused. So is an
    empty `.parquet` file, or a column that has text in one part and numbers in another. The levels
    of a text column are those of all parts. Columns from folder names such as `year=2024` follow
    those in the files, and only folders below the one that you name count. If the first CSV part
    has no header, no part has one. LIBSVM indices count from 0 in all parts if any has an index 0.
    In a folder of federated clients, `_SUCCESS` is skipped but `_north.csv` is read, because it has
    an extension.

    **Precision.** Features become float64, but regressions make two exceptions for data of over
    about four million entries. They keep a tall float32 array as it is, except that a run on a
    single CPU worker makes a float64 copy. They also store dense rows from parts as float32 if that
    loses nothing, unless `normalize` is set or there are over two classes. Sums over these rows
    are still computed in float64.

    **A problem's test samples.** They count as having no target if that column is absent, or if it
    is empty, `NA` or `?` in every row. Without a header, they must then have one column fewer.

    Args:
        path: A file; a folder, list or pattern of parts; a URI; or a table of Arrow, Polars or Ray.
        target: The target column's name, or its number counted from 0. The default is the last
            column. Letter case and surrounding spaces do not matter. A number that is also a
            column's name, such as 2024, means that column. In an `.npz` or `.mat` file, this names
            the vector of targets.
        features: The number of features to expect. A narrower LIBSVM file is padded to it. For a
            test file, pass the width of the training file.
        zero_based: Whether LIBSVM indices count from 0. By default they do only if an index 0
            occurs, which gives a warning. For a test file, pass the value of the training file.
        drop: The columns of a table to leave out, by name or number. They may hold anything. If
            there are several files, only the first needs to have these columns.
        header: Whether a table's first row is a header. By default this is inferred.
        missing: `refuse` raises an error for a missing value. `drop` leaves out the rows that have
            one or that end too early.

    Returns:
        The features and the targets, with the names of the columns.

    Examples:
        >>> from pathlib import Path
        >>> from rayrbc.readers import read_samples
        >>> _ = Path("flats.csv").write_text("price,town\n6,Bern\n3,Chur\n8,Bern\n4,Chur\n")
        >>> samples = read_samples("flats.csv", target="price")
        >>> samples.heading.features
        ('town=Bern', 'town=Chur')
        >>> samples.targets
        array([6., 3., 8., 4.])
    """
    if features is not None:
        check_count("features", features)
    rules, data = RowRules(header, missing).naming(target, drop), gathered(path)
    if table := table_of(data, rules):
        source: Any = table.where
        samples = table_samples(table, target, drop).with_indicators()
        for note in samples.heading.notes:
            logger.warning("%s", note)
    else:
        source = data if isinstance(data, PartFiles) else identify(data)
        refuse_drop(source, drop)
        if source.format is Format.LIBSVM:
            return _from_libsvm(source, target, features, zero_based)
        samples = _from_arrays(source, target)
    if features not in (None, width := samples.features.shape[1]):
        raise InputError(f"{source} has {width} features, but {features} are expected.")
    return samples


def table_samples(
    table: Table, target: str | int | None, drop: Columns, follows: bool = False
) -> Samples:
    """With codes for text."""
    read = table.samples(target, drop, follows)
    features, targets, heading = complete_rows(table.where, *read, table.rules)
    return Samples(features, targets).under(heading)


def refuse_drop(where: object, drop: Columns) -> None:
    if each_of(drop):
        raise InputError(f"drop leaves out columns of a table or a DataFrame, and {where} is none.")


def sample_notes(heading: Heading, labels: Any = None) -> list[str]:
    """What a run should say of its samples. Give the `labels` if they are two classes."""
    notes = [f"The target is {heading.choice}."] if heading.choice else []
    if coded := heading.coded:
        notes += [levels.note(repr(coded.name_of(at))) for at, levels in coded.levels.items()]
    notes += heading.notes
    if labels is not None:
        negative, positive = map(label_text, _two_classes(labels))
        notes.append(f"The label {positive} is the positive class, and {negative} the negative.")
    return notes


def binary_labels(targets: Any, classes: Any = None) -> Vector:
    """+1 for the larger of two labels and -1 for the other. Text compares alphabetically.

    A part of a data set, which may lack a class, takes the two `classes` of the whole.
    """
    targets = np.asarray(unmasked("targets", targets))
    found = _two_classes(targets if classes is None else classes)
    negative, positive = (targets == label for label in found)
    if not (known := negative | positive).all():
        stray, low, high = map(label_text, (targets[~known].tolist()[0], *found))
        raise InputError(f"The label {stray} is neither of the classes {low} and {high}.")
    return np.where(positive, 1.0, -1.0)


def prepare(features: Matrix, normalize: bool, intercept: bool, keeps_csc: bool = False) -> Matrix:
    """Scale non-empty rows to unit norm, then add a last column of ones. The input is kept."""
    check_flags(normalize=normalize, intercept=intercept)
    sparse = scipy.sparse.issparse(features)
    if normalize:
        squares = features.power(2).sum(axis=1) if sparse else np.vecdot(features, features)
        scales = 1 / np.sqrt(np.where(squares > 0, squares, 1.0)).ravel()
        features = (
            (scipy.sparse.diags_array(scales) @ features).sorted_indices()
            if sparse
            else features * scales[:, None]
        )
    if not intercept:
        return features
    ones = np.ones((features.shape[0], 1), features.dtype)
    if not sparse:
        return np.hstack([features, ones])
    if keeps_csc and features.format == "csc":
        return scipy.sparse.hstack([features, scipy.sparse.csc_array(ones)], format="csc")
    return scipy.sparse.hstack([features, scipy.sparse.csr_array(ones)], format="csr")


def _from_libsvm(
    source: Source | PartFiles, target: object, features: int | None, zero_based: bool | None
) -> Samples:
    if target is not None:
        raise InputError(f"{source} is a LIBSVM file, whose labels come first. Drop `target`.")
    paths = source.files if isinstance(source, PartFiles) else [source.path]
    samples = Samples(*read_libsvm(paths, features, zero_based))
    return samples.under(Heading(zero_based=samples.zero_based))


def _from_arrays(source: Source, target: str | int | None) -> Samples:
    stored, labels, heading = stored_samples(source, target)
    matrix = as_matrix(str(source), stored.whole())
    if not isinstance(labels, int):
        return Samples(matrix, labels).under(heading)
    targets = as_vector(str(source), matrix[:, [labels]])
    return Samples(without_column(matrix, labels), targets).under(heading)


def without_column(matrix: Matrix, column: int) -> Matrix:
    others = np.delete(np.arange(matrix.shape[1]), column)
    return matrix[:, others] if scipy.sparse.issparse(matrix) else matrix.take(others, axis=1)


def stored_samples(
    source: Source, target: str | int | None
) -> tuple[StoredArray, Vector | int, Heading]:
    """The unread matrix, and the vector of targets beside it or else the number of their column."""
    arrays = source.arrays()
    stored = source.choose(arrays, is_matrix)
    height, width = stored.shape
    vectors = {n: a for n, a in arrays.items() if is_vector(a) and a is not stored}
    if not vectors or isinstance(target, int):
        column = target_column(source, target, width)
        return stored, column, Heading(choice=place_of(column, width), column=column)
    if target is None:
        fitting = [name for name, array in vectors.items() if height in array.shape]
        if len(names := fitting or list(vectors)) > 1:
            raise InputError(f"{source.path} holds {', '.join(names)}. Name one as the `target`.")
        target = names[0]
    labels = source._replace(name=target)
    values = labels.choose(vectors, is_vector).whole()
    heading = Heading(choice=f"the array {target!r}")
    return stored, as_vector(str(labels), values, height), heading


def _two_classes(labels: Any) -> list[Any]:
    """The negative one, then the positive one."""
    found = sorted(np.unique(labels).tolist(), key=label_order)
    if len(found) != 2:
        listed = ", ".join(map(label_text, found[:6])) + ", ..." * (len(found) > 6)
        raise InputError(
            f"Classification needs two classes, but the labels have {len(found)}: {listed}."
        )
    return found


def label_order(label: Any) -> Any:
    return (label.casefold(), label) if isinstance(label, str) else label


def label_text(label: Any) -> str:
    return repr(label) if isinstance(label, str) else f"{label:g}"

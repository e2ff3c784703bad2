"""Samples in DataFrames, whose columns may be boolean, nullable, categorical or text."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_gap, may_be_level
from rayrbc.readers.headings import Heading
from rayrbc.readers.levels import DROP_THEM, LEAVE_OUT, Levels


def column_names(values: Any) -> tuple[str, ...] | None:
    names = getattr(values, "columns", None)
    return None if names is None else tuple(str(name).strip() for name in names)


def frame_features(frame: Any, heading: Heading, drops: bool) -> tuple[Matrix, Heading]:
    """The columns that the heading takes as features, with codes for those of text.

    If the caller `drops` missing values, those are NaN.
    """
    if len(heading.numbers) < frame.shape[1]:
        frame = frame.iloc[:, list(heading.numbers)]
    if 0 in frame.shape:
        raise InputError(f"The DataFrame holds no samples: its features have shape {frame.shape}.")
    numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    if numeric.all():
        are_plain = all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)  # so without `NA`
        features = (frame if are_plain else frame.astype(np.float64)).to_numpy(np.float64)
    else:
        features = np.zeros(frame.shape)
        features[:, numeric] = frame.iloc[:, numeric].astype(np.float64)
    levels = {}
    are_settled = numeric & (~np.isinf(features) if drops else np.isfinite(features)).all(axis=0)
    if not are_settled.all():
        features = np.require(features, requirements=["W", "O"])  # never the caller's own array
    for at in np.flatnonzero(~are_settled).tolist():
        column, present = _present(frame.iloc[:, at], drops)
        features[:, at] = np.nan
        features[present, at], found = _feature(column) if present.any() else (0, None)
        if found:
            levels[at] = found
    return features, heading._replace(levels=levels)


def series_values(series: Any, drops: bool = False) -> NDArray[Any]:
    """Finite numbers, or text. If the caller `drops` missing values, those are NaN or empty."""
    column, present = _present(series, drops)
    found = _values(column) if present.any() else np.empty(0)
    values = np.full(len(series), np.nan if found.dtype.kind == "f" else "", found.dtype)
    values[present] = found
    return values


def _present(series: Any, drops: bool) -> tuple[Any, NDArray[np.bool_]]:
    """Its cells that hold a value, indexed by their rows, and which rows those are."""
    series = series.reset_index(drop=True)
    gaps = series.isna().to_numpy()
    if not drops:
        _refuse(series, gaps, f"the value is missing. {DROP_THEM}")
    elif series.dtype.kind in "OU" and series.dtype.name != "category":
        cells = series[~gaps].astype(str)
        gaps = gaps | series.isin(list(filter(is_gap, cells.unique()))).to_numpy()
    return series[~gaps], ~gaps


def _values(series: Any) -> NDArray[Any]:
    if series.dtype.kind in "mMc":
        raise InputError(
            f"{_place(series, 0)}: {series.dtype} is neither a real number nor text. Convert it, "
            f"or {LEAVE_OUT}"
        )
    if series.dtype.kind not in "biuf":
        cells = series.to_numpy(object)
        texts = np.array([isinstance(cell, str) for cell in cells], bool)
        if texts.all():
            return np.array(cells, str)
        numbers = np.array([isinstance(cell, Real | Decimal | np.bool_) for cell in cells])
        _refuse(series, ~(texts | numbers), "{!r} is neither a number nor text.")
        _refuse_mixture(series, texts)
    values: Vector = series.to_numpy(np.float64)
    _refuse(series, ~np.isfinite(values), "{} is not a finite number.")
    return values


def _feature(series: Any) -> tuple[NDArray[Any], Levels | None]:
    if series.dtype.name == "category":
        if series.cat.categories.dtype.kind == "b":
            return series.to_numpy(np.float64), None
        numeric = series.cat.categories.dtype.kind in "iuf"
        cells = series.to_numpy() if numeric else series.astype(str).to_numpy(str)
        return Levels.of(cells, _place(series, 0), declared=True)
    if (values := _values(series)).dtype.kind == "f":
        return values, None
    codes, levels = Levels.of(values, _place(series, 0))
    if not any(map(may_be_level, levels.names)):
        raise InputError(
            f"{levels.place}: {series.iloc[0]!r} is a date or a number stored as text. Convert "
            "the column to numbers, as with pandas.to_numeric, or with .astype('category')."
        )
    _refuse_mixture(series, np.array(list(map(may_be_level, levels.names)))[codes.astype(int)])
    return codes, levels


def _refuse_mixture(series: Any, words: NDArray[np.bool_]) -> None:
    """It is a fault of the fewer."""
    if 2 * words.sum() <= len(words):
        _refuse(series, words, "{!r} is not a number.")
    else:
        _refuse(series, ~words, "{!r} stands among text.")


def _refuse(series: Any, faulty: NDArray[np.bool_], cause: str) -> None:
    if faulty.any():
        row = int(faulty.argmax())
        raise InputError(f"{_place(series, row)}: {cause.format(series.iloc[row])}")


def _place(series: Any, row: int) -> str:
    name = "The targets" if series.name is None else f"The column '{series.name}'"
    return f"{name}, row {series.index[row] + 1} (counting from 1)"

"""Turning columns of categories into one column of zeros and ones for each level, and back."""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, dense
from rayrbc.readers.levels import Levels

MOST_DENSE_GROWTH = 10  # a table that widens by more is stored without its zeros
_CACHED_ENTRIES = 2**18


def origins(width: int, agreed: Mapping[int, Levels]) -> Indices:
    """For each column of the result, the one that it comes from."""
    counts = np.ones(width, np.int64)
    counts[list(agreed)] = [len(levels.names) for levels in agreed.values()]
    return np.repeat(np.arange(width), counts)


def widened(width: int, agreed: Mapping[int, Levels]) -> int:
    return width + sum(len(levels.names) - 1 for levels in agreed.values())


def is_mostly_zeros(width: int, agreed: Mapping[int, Levels]) -> bool:
    return widened(width, agreed) > MOST_DENSE_GROWTH * width


def recoded(features: Matrix, own: Mapping[int, Levels], agreed: Mapping[int, Levels]) -> Matrix:
    """With places among the agreed levels, or -1 for one that is not among them."""
    if not (own or agreed):
        return features
    features = features.toarray() if scipy.sparse.issparse(features) else features.copy()
    for column in own.keys() | agreed.keys():
        cells, levels, wanted = features[:, column], own.get(column), agreed.get(column)
        if levels is None:
            if not agreed[column].declared:
                raise agreed[column].among_numbers("the test samples")
            cells, levels = Levels.of(cells, "")
        if wanted:
            values = levels.places_in(wanted)
        elif levels.are_flags:
            values = np.array([name.lower() == "true" for name in levels.names])
        else:
            raise levels.among_numbers("training")
        features[:, column] = values[cells.astype(int)]
    return features


def as_indicators(coded: Matrix, agreed: Mapping[int, Levels]) -> Matrix:
    """Of features that were `recoded`. A level that is not known has no indicator."""
    if not agreed:
        return coded
    (height, width), texts = coded.shape, list(agreed)
    sources = origins(width, agreed)
    if not is_mostly_zeros(width, agreed):
        matrix, firsts = np.zeros((height, len(sources))), np.searchsorted(sources, range(width))
        edges = [-1, *sorted(texts), width]
        runs = [(low + 1, high) for low, high in itertools.pairwise(edges) if low + 1 < high]
        for start in range(0, height, step := max(_CACHED_ENTRIES // len(sources), 1)):
            rows, out = coded[start : start + step], matrix[start : start + step]
            for low, high in runs:
                out[:, firsts[low] : firsts[low] + high - low] = rows[:, low:high]
            row_starts = np.arange(len(rows)) * len(sources)
            for at in texts:
                codes = rows[:, at].astype(int)
                out.ravel()[row_starts + (firsts[at] + np.maximum(codes, 0))] = codes >= 0
        return matrix
    codes = coded[:, texts].astype(int)
    columns = np.tile(np.searchsorted(sources, np.arange(width)), (height, 1))
    columns[:, texts] += np.maximum(codes, 0)
    values = coded.copy()
    values[:, texts] = codes >= 0
    stored = values.ravel(), columns.ravel(), np.arange(height + 1) * width
    matrix = scipy.sparse.csr_array(stored, (height, len(sources)))
    matrix.eliminate_zeros()
    return matrix


def as_codes(features: Matrix, agreed: Mapping[int, Levels]) -> Matrix:
    """Undoes `as_indicators`."""
    sources = origins(features.shape[1] - widened(0, agreed), agreed)
    places = np.arange(len(sources))
    codes = np.where(np.isin(sources, list(agreed)), places - np.searchsorted(sources, sources), 1)
    coded = features @ scipy.sparse.csr_array((codes.astype(float), (places, sources)))
    return dense(coded)

"""A problem most of whose columns are empty, as under hashed or very large feature numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix
from rayrbc.forms.composite.form import Composite
from rayrbc.protocol import Arrays, Judgement
from rayrbc.samplings.distributions import Full, Sampling, Shuffle, Uniform

LEAST_EMPTY = 100_000  # columns; fewer cost little as they are


def filled_columns(matrix: Matrix) -> tuple[Matrix, Indices] | None:
    """The columns with entries, and their numbers, if they are the smaller half."""
    if not scipy.sparse.issparse(matrix) or (width := matrix.shape[1]) < LEAST_EMPTY:
        return None
    if matrix.format == "csc":
        kept = np.flatnonzero(matrix.indptr[1:] != matrix.indptr[:-1])
    else:
        filled = np.zeros(width, bool)
        filled[matrix.indices] = True
        kept = np.flatnonzero(filled)
    if not 0 < len(kept) <= min(width / 2, width - LEAST_EMPTY):
        return None
    if matrix.format == "csc":
        return matrix[:, kept], kept
    stored = matrix.data, np.searchsorted(kept, matrix.indices).astype(np.int32), matrix.indptr
    return scipy.sparse.csr_array(stored, (matrix.shape[0], len(kept))), kept


class MostlyEmpty(Composite):
    """Runs solve `filled`, the problem without the empty columns, whose best weights are zero.

    The whole problem is made only if one of its attributes is asked for.
    """

    def __init__(self, filled: Composite, whole: Callable[[], Composite]) -> None:
        self.filled, self._make_whole = filled, whole
        self.shape, self.notes, self.loss = filled.shape, filled.notes, filled.loss
        self.loss_type = filled.loss_type
        self.blocks, self.work, self.strengths = filled.shape[0], filled.work, filled.strengths

    @cached_property
    def _whole(self) -> Composite:
        return self._make_whole()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_make_whole" not in vars(self):  # as while it is unpickled
            raise AttributeError(name)
        return getattr(self._whole, name)

    def sampled_by(self, sampling: Sampling | None) -> Any:
        """Other samplings than these may count on the blocks' numbers."""
        suits = sampling is None or type(sampling) in (Shuffle, Uniform, Full)
        return self.filled if suits else self._whole

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        return self.filled.method_for(workers, threads, on_gpus)

    def judge(self, arrays: Arrays) -> Judgement:
        inside = self.filled.placement.narrowed("x", arrays["x"])
        all_inside = np.count_nonzero(inside) == np.count_nonzero(arrays["x"])
        return (self.filled if all_inside else self._whole).judge(arrays)

"""Non-negative matrix factorisation, as a problem form."""

from rayrbc.core.arrays import Matrix
from rayrbc.forms.composite.form import Minimisation


class Factorisation(Minimisation):
    """`min KL(counts, WH)` over `W, H ≥ 0`. Row `k` of `origin` is `W[:, k]`, then `H[k]`."""

    def __init__(self, counts: Matrix, origin: Matrix) -> None:
        self.counts, self.origin = counts, origin  # `counts` is CSR, without stored zeros
        self.blocks, self.work = len(origin), 10.0 * len(origin) * counts.nnz

    def inputs(self) -> dict[str, object]:
        return {"matrix": self.counts, "start": self.origin}

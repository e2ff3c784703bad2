"""What the hooks of a `BlockMethod` are given. You never make these objects yourself.

Each general form of problem has its own classes. A hook's `problem` is the form's view. Its `block`
is the form's block, or the form's batch if the method is `batched`. `own` and `shared` are each a
`State`.

A "sharded" value is one that has a part on each worker. Arithmetic on it acts on every part, and an
inner product sums over all of them.
"""

from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Batch
from rayrbc.forms.composite.views import CompositeBlock, CompositeMethod, CompositeView, Focus
from rayrbc.forms.constrained.views import (
    BlockRun,
    ConstrainedBatch,
    ConstrainedBlock,
    ConstrainedView,
)
from rayrbc.forms.equation.views import EquationBatch, EquationBlock, EquationView
from rayrbc.forms.federated.views import FederatedBatch, FederatedBlock, FederatedView

__all__ = [
    "Batch",
    "BlockRun",
    "CompositeBlock",
    "CompositeMethod",
    "CompositeView",
    "ConstrainedBatch",
    "ConstrainedBlock",
    "ConstrainedView",
    "EquationBatch",
    "EquationBlock",
    "EquationView",
    "FederatedBatch",
    "FederatedBlock",
    "FederatedView",
    "Focus",
    "State",
]

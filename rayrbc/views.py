"""What a `BlockMethod` sees of a block and of the whole problem, for each form."""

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

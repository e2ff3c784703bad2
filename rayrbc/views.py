"""What a `BlockMethod` sees of a block and of the whole problem, for each form."""

from rayrbc.methods.own.composite import CompositeBlock, CompositeView
from rayrbc.methods.own.constrained import ConstrainedBlock, ConstrainedView
from rayrbc.methods.own.equation import EquationBlock, EquationView
from rayrbc.methods.own.federated import FederatedBlock, FederatedView
from rayrbc.methods.own.state import State

__all__ = [
    "CompositeBlock",
    "CompositeView",
    "ConstrainedBlock",
    "ConstrainedView",
    "EquationBlock",
    "EquationView",
    "FederatedBlock",
    "FederatedView",
    "State",
]

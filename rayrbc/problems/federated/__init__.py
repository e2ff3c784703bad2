"""Problems whose data is held by clients."""

from rayrbc.forms.federated.form import Federated
from rayrbc.problems.federated.games import federated_minimax
from rayrbc.problems.federated.networks import federated_network
from rayrbc.problems.federated.regression import federated_least_squares, federated_logistic

__all__ = [
    "Federated",
    "federated_least_squares",
    "federated_logistic",
    "federated_minimax",
    "federated_network",
]

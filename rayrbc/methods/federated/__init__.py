"""Federated methods for `0 ∈ Σ w_i G_i x + Tx`: a server, and clients that keep their data."""

from rayrbc.methods.federated.acfeddr import AcFedDR
from rayrbc.methods.federated.fedavg import FedAvg
from rayrbc.methods.federated.fedog import FedOG

__all__ = ["AcFedDR", "FedAvg", "FedOG"]

# Federated optimistic gradient, also for non-monotone clients
_target_: rayrbc.methods.FedOG
forward_step: null
step: null
optimism: null

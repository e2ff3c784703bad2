# Federated optimistic gradient; clients only evaluate, and need not be monotone
_target_: rayrbc.methods.FedOG
forward_step: null  # λ
step: null  # η
optimism: null  # γ

# Train a PyTorch model on samples that are held by clients
_target_: rayrbc.problems.federated_network
model: ???
data: ???
loss: null
clients: null
partition: even
concentration: 0.1
batch_size: 32
target: null
drop: null
header: null
missing: refuse
test: null
seed: 0

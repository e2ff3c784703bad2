"""Flower's side of `benchmarks.flower`, which runs it in its own environment and folder."""

import json
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation
from scipy.special import expit

FOLDER = Path.cwd()
JOB = json.loads((FOLDER / "job.json").read_text())
client, server = ClientApp(), ServerApp()


def fit_linear_model(x, own, run):
    arrays = own["data"], own["indices"], own["indptr"]
    signed = scipy.sparse.csr_array(arrays, (len(arrays[2]) - 1, len(x)))
    for _ in range(run["local_steps"]):
        x = x + run["step"] * (signed.T @ expit(-(signed @ x))) / signed.shape[0]
    return x, signed.shape[0]


def fit_network(x, own, run):
    import torch
    from flower_networks import MODELS
    from torch.nn.utils import parameters_to_vector, vector_to_parameters

    torch.set_num_threads(1)
    with torch.device("meta"):  # which spares drawing weights that are then replaced
        network = MODELS[run["model"]]()
    network = network.to_empty(device="cpu")
    vector_to_parameters(torch.tensor(x), network.parameters())
    inputs, targets = torch.tensor(own["inputs"]), torch.tensor(own["targets"])
    optimiser = torch.optim.SGD(network.parameters(), run["step"])
    for _ in range(run["local_steps"]):
        rows = torch.randperm(len(targets))[: run["batch_size"]]
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(inputs[rows]), targets[rows]).backward()
        optimiser.step()
    return parameters_to_vector(network.parameters()).detach().numpy(), len(targets)


@client.train()
def train(message, context):
    own, run = (
        np.load(FOLDER / f"{context.node_config['partition-id']}.npz"),
        message.content["config"],
    )
    [x] = message.content["arrays"].to_numpy_ndarrays()
    x, count = (fit_linear_model if run["model"] == "linear" else fit_network)(x, own, run)
    size = MetricRecord({"num-examples": count})
    return Message(RecordDict({"arrays": ArrayRecord([x]), "metrics": size}), reply_to=message)


@server.main()
def serve(grid, context):
    def model_after(run, rounds, active):
        strategy = FedAvg(active / JOB["clients"], 0.0, active, 0, JOB["clients"])
        start = ArrayRecord([np.load(FOLDER / f"{run['model']}.npz")["x"]])
        result = strategy.start(grid, start, rounds, train_config=ConfigRecord(run))
        return result.arrays.to_numpy_ndarrays()[0]

    for number, run in enumerate(JOB["runs"]):
        model_after(run, 2, run["active"])
        began = time.perf_counter()
        x = model_after(run, run["rounds"], run["active"])
        seconds = (time.perf_counter() - began) / run["rounds"]
        np.savez(FOLDER / f"found-{number}.npz", seconds=seconds, x=x)


if __name__ == "__main__":
    resources = {"num_cpus": 1, "num_gpus": 0.0}
    start = {"address": "local", "num_cpus": JOB["cpus"], "include_dashboard": False}
    backend = {"client_resources": resources, "init_args": start}
    run_simulation(server, client, JOB["clients"], backend_config=backend)

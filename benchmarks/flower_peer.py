"""Flower's side of `benchmarks.flower`, which runs it in its own environment and folder."""

import json
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation
from scipy.special import expit

FOLDER = Path.cwd()
JOB = json.loads((FOLDER / "job.json").read_text())
client, server = ClientApp(), ServerApp()


@client.train()
def train(message, context):
    signed = scipy.sparse.load_npz(FOLDER / f"{context.node_config['partition-id']}.npz")
    [x] = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(JOB["local_steps"]):
        x = x + JOB["step"] * (signed.T @ expit(-(signed @ x))) / signed.shape[0]
    size = MetricRecord({"num-examples": signed.shape[0]})
    return Message(RecordDict({"arrays": ArrayRecord([x]), "metrics": size}), reply_to=message)


@server.main()
def serve(grid, context):
    def model_after(rounds, active):
        strategy = FedAvg(active / JOB["clients"], 0.0, active, 0, JOB["clients"])
        result = strategy.start(grid, ArrayRecord([np.zeros(JOB["width"])]), rounds)
        return result.arrays.to_numpy_ndarrays()[0].tolist()

    model_after(2, JOB["clients"])
    found = []
    for active in JOB["active"]:
        began = time.perf_counter()
        model = model_after(JOB["rounds"], active)
        found.append(((time.perf_counter() - began) / JOB["rounds"], model))
    (FOLDER / "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    resources = {"num_cpus": 1, "num_gpus": 0.0}
    start = {"address": "local", "num_cpus": JOB["cpus"], "include_dashboard": False}
    backend = {"client_resources": resources, "init_args": start}
    run_simulation(server, client, JOB["clients"], backend_config=backend)

"""PyTorch models train under default settings, as plain PyTorch would train them."""

import json
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_digits

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.app.main import main
from rayrbc.methods import AcFedDR, FedAvg, Scaffold
from rayrbc.problems import federated_network
from rayrbc.samplings import Nice

torch = pytest.importorskip("torch")
nn = torch.nn

PIXELS, LABELS = load_digits(return_X_y=True)
X, Y = PIXELS[:120] / 16, LABELS[:120]
TENSORS = torch.tensor(X), torch.tensor(Y)
METHODS = ["acfeddr", "fedavg", "fedprox", "scaffold"]


def perceptron():
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def with_statistics_and_dropout():
    layers = nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1)
    return nn.Sequential(*layers, nn.Linear(32, 10))


def digits(model, scale=16, seed=0):
    train, test = np.split(np.random.default_rng(seed).permutation(len(LABELS)), [1437])
    data, test = ((PIXELS[rows] / scale, LABELS[rows]) for rows in (train, test))
    return federated_network(model, data, clients=20, partition="dirichlet", test=test, seed=seed)


def accuracy(problem, method, seed=0):
    result = rayrbc.solve(problem, method, sampling=Nice(5), max_iterations=100, seed=seed)
    assert (result.status, result.x.dtype) == ("max_iterations", np.float32)
    return result.summary["test_accuracy"]


@pytest.mark.parametrize(
    "method",
    [one if one == "fedavg" else pytest.param(one, marks=pytest.mark.slow) for one in METHODS],
)
def test_default_settings_learn_the_digits(method):
    assert accuracy(digits(perceptron), method) >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("model", "scale", "seed"), [(perceptron, 1, 2), (with_statistics_and_dropout, 16, 3)]
)
def test_they_learn_other_models_and_scales_too(method, model, scale, seed):
    assert accuracy(digits(model, scale, seed), method, seed) >= 0.92


@pytest.mark.parametrize("method", [AcFedDR, FedAvg, Scaffold])
def test_monitoring_workers_and_resuming_change_nothing(method, tmp_path):
    def run(rounds=4, **options):
        problem = federated_network(with_statistics_and_dropout, (X, Y), clients=4, test=(X, Y))
        chosen = method(local_steps=2)
        return rayrbc.solve(problem, chosen, sampling=Nice(3), max_iterations=rounds, **options)

    plain = run(12)
    run(5, checkpoint=tmp_path, record_every=1)
    resumed = run(12, checkpoint=tmp_path, resume=True, engine=Engine("simulated", 2))
    for name in ("x", "buffers"):
        assert_array_equal(resumed.solution[name], plain.solution[name])


@pytest.mark.slow
def test_two_workers_on_ray_give_the_same_network():
    problem, options = digits(with_statistics_and_dropout), {"max_iterations": 10}
    here, there = (
        rayrbc.solve(problem, engine=at, **options) for at in ("local", Engine("ray", 2))
    )
    assert_array_equal(there.x, here.x)
    assert there.summary == here.summary


def test_fedavg_is_sgd_and_a_weighted_mean_of_state_dicts():
    def model():
        return nn.Sequential(nn.Linear(64, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 10))

    parts = [(X[:20], Y[:20]), (X[20:80], Y[20:80])]
    problem = federated_network(model, parts, batch_size=60, seed=3)
    result = rayrbc.solve(problem, FedAvg(step=0.1, local_steps=2), sampling="full", max_passes=3)

    torch.manual_seed(3)
    network = model()
    state = {name: value.clone() for name, value in network.state_dict().items()}
    for _ in range(3):
        mean = dict.fromkeys(state, 0)
        for features, labels in parts:
            network.load_state_dict(state)
            optimiser = torch.optim.SGD(network.parameters(), 0.1)
            for _ in range(2):
                optimiser.zero_grad()
                outputs = network(torch.tensor(features).float())
                nn.functional.cross_entropy(outputs, torch.tensor(labels)).backward()
                optimiser.step()
            mean = {k: mean[k] + len(labels) / 80 * v for k, v in network.state_dict().items()}
        state = mean
    for name, value in problem.trained(result).state_dict().items():
        assert_allclose(value, state[name], atol=1e-5, err_msg=name)
    assert result.history["work"][-1] == pytest.approx(3 * 2, abs=1e-3)


def test_frozen_shared_and_unused_parameters():
    class Tied(nn.Module):
        def __init__(self):
            super().__init__()
            self.words, self.frozen = nn.Embedding(5, 4), nn.Linear(4, 4).requires_grad_(False)
            self.out, self.unused = nn.Linear(4, 5, bias=False), nn.Parameter(torch.ones(3))
            self.out.weight = self.words.weight
            self.register_buffer("mask", torch.ones(4))

        def forward(self, words):
            return self.out(self.frozen(self.words(words[:, 0])) * self.mask)

    words = torch.arange(40)[:, None] % 5
    data = words, (words[:, 0] + 1) % 5
    problem = federated_network(Tied, data, clients=2, test=data)
    start, result = (rayrbc.solve(problem, max_passes=passes) for passes in (0, 3))
    before, after = problem.trained(start), problem.trained(result)
    assert (result.x.shape, list(result.solution)) == ((3 + 20,), ["x"])
    assert after.out.weight is after.words.weight
    assert torch.equal(after.frozen.weight, before.frozen.weight)
    assert result.objective < 0.8 * start.objective


@pytest.mark.parametrize(("width", "given", "used"), [(10, 2, 1), (12_000, 1, 1), (12_000, 2, 2)])
def test_a_run_keeps_to_its_threads_and_leaves_pytorch_as_it_was(width, given, used):
    threads = set()

    class Watched(nn.Linear):
        def forward(self, inputs):
            threads.add(torch.get_num_threads())
            return super().forward(inputs)

    before = torch.get_num_threads(), torch.get_rng_state()
    problem = federated_network(lambda: Watched(64, width), (X, Y), clients=1, test=(X, Y))
    rayrbc.solve(problem, max_iterations=0, engine=Engine("local", threads=given))
    assert max(threads) == used
    assert torch.get_num_threads() == before[0]
    assert torch.equal(torch.get_rng_state(), before[1])


def test_every_kind_of_data_gives_the_same_run():
    class Pairs(torch.utils.data.Dataset):
        def __len__(self):
            return len(Y)

        def __getitem__(self, row):
            return torch.tensor(X[row]).view(8, 8), int(Y[row])

    def model():
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 10))

    frame = pd.DataFrame(X).add_prefix("pixel").assign(digit=[chr(97 + label) for label in Y])
    kinds = (X, Y), (X.reshape(-1, 8, 8), Y + 1), TENSORS, Pairs(), frame
    kinds += (torch.utils.data.TensorDataset(*TENSORS),)
    first, *others = (
        rayrbc.solve(
            federated_network(model, data, partition="dirichlet", test=data), max_iterations=1
        )
        for data in kinds
    )
    for other in others:
        assert_array_equal(other.x, first.x)
        assert other.summary == first.summary


class Jittered(torch.utils.data.Dataset):
    def __init__(self, noise, features=X, targets=Y):
        self.noise, self.features, self.targets = noise, features, targets

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        return self.features[row] + 0.1 * self.noise(), self.targets[row]


def train(data, rounds, **options):
    problem = federated_network(perceptron, data, clients=2)
    return rayrbc.solve(problem, FedAvg(local_steps=1), max_iterations=rounds, **options)


@pytest.mark.parametrize(
    "noise", [float, lambda: torch.rand(()).item(), np.random.rand, random.random]
)
def test_a_checkpoint_knows_the_inputs_of_a_data_set_under_random_transforms(noise, tmp_path):
    states = np.random.get_state()[1:3], random.getstate()
    train(Jittered(noise), 1, checkpoint=tmp_path)
    np.testing.assert_equal((np.random.get_state()[1:3], random.getstate()), states)
    noise()
    (changed := X.copy())[77, 5] += 0.01
    with pytest.raises(InputError, match="see its samples"):
        train(Jittered(noise, changed), 3, checkpoint=tmp_path, resume=True)
    resumed = train(Jittered(noise), 3, checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, train(Jittered(noise), 3).x)
    assert not resumed.notes


def test_the_global_generators_draw_independently_in_a_data_set():
    draws = []

    def noise():
        draws.append([torch.randint(2, ()).item(), np.random.randint(2), random.getrandbits(8) % 2])
        return 0.0

    federated_network(perceptron, Jittered(noise))
    assert np.abs(np.corrcoef(draws[: len(Y)], rowvar=False) - np.eye(3)).max() < 0.5


@pytest.mark.filterwarnings("error")
def test_a_data_set_leaves_another_global_generator_of_numpy_as_it_was():
    usual = np.random.get_bit_generator()
    np.random.set_bit_generator(np.random.PCG64(0))
    try:
        federated_network(perceptron, Jittered(np.random.rand))
        assert np.random.rand() == np.random.default_rng(0).random()
    finally:
        np.random.set_bit_generator(usual)


def test_a_data_set_with_a_generator_of_its_own_resumes_by_its_targets(tmp_path):
    noise = np.random.default_rng(0).random
    [note] = train(Jittered(noise), 1, checkpoint=tmp_path).notes
    assert "cannot tell its inputs" in note
    with pytest.raises(InputError, match="see its samples"):
        train(Jittered(noise, X, Y[::-1]), 2, checkpoint=tmp_path, resume=True)
    assert train(Jittered(noise), 2, checkpoint=tmp_path, resume=True).iterations == 2


def test_a_regression_with_clients_of_one_sample():
    features = np.random.default_rng(0).normal(size=(200, 10))
    targets = 100 * np.tanh(features[:, 0] - features[:, 1])
    parts = [(features[rows], targets[rows]) for rows in np.split(np.arange(200), [1, 2, 100])]

    def model():
        return nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 1))

    problem = federated_network(model, parts, loss=nn.MSELoss(), test=(features, targets))
    result = rayrbc.solve(problem, max_passes=8)
    assert result.summary["test_loss"] < 0.2 * targets.var()
    assert "test_accuracy" not in result.summary


@pytest.mark.parametrize("method", ["acfeddr", "feddr"])
def test_local_solves_withstand_a_curvature_that_grows(method):
    def model():
        return nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 1))

    features, targets = load_diabetes(return_X_y=True)  # whose targets are far from standardised
    problem = federated_network(model, (21 * features, targets), loss=nn.MSELoss(), seed=1)
    assert rayrbc.solve(problem, method, max_iterations=6, seed=1).objective < targets.var()


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (nn.Linear(64, 10), {}, "function that returns a module"),
        (nn.Linear, {}, "called without arguments"),
        (lambda: 3, {}, "must return a torch.nn.Module"),
        ("nowhere.net", {}, "Cannot import the model"),
        (lambda: nn.Linear(63, 10), {}, r"fails on a batch of shape \(2, 64\)"),
        (lambda: nn.Linear(64, 9), {}, "10 classes, but the model has 9 outputs"),
        (lambda: nn.Linear(64, 1), {}, "give a loss"),
        (lambda: nn.Linear(64, 10).requires_grad_(False), {}, "no parameter"),
        (perceptron, {"loss": nn.CrossEntropyLoss(reduction="none")}, "mean over a batch"),
        (perceptron, {"test": (X, Y + 5)}, "label 10 is none of the classes"),
        (perceptron, {"test": X}, "no targets"),
        (perceptron, {"loss": lambda outputs: outputs.sum()}, "The loss fails on outputs"),
        (perceptron, {"data": TENSORS, "test": (X[:, :9], Y)}, r"\(2, 9\) from the test data"),
        (perceptron, {"data": [TENSORS, (TENSORS[0][:, :9], Y)]}, r"\(2, 9\) from client 1"),
        (perceptron, {"data": torch.utils.data.DataLoader(range(3))}, "loader.dataset"),
        (perceptron, {"data": Jittered(float, [X[0], X[1, :9]], Y[:2])}, "do not stack"),
        (perceptron, {"data": Jittered(float, X, [])}, "0 inputs"),
        (perceptron, {"data": torch.utils.data.Subset(X, [0])}, "must be a pair"),
        (perceptron, {"batch_size": 0}, "batch_size"),
    ],
)
def test_bad_input_is_refused_by_its_cause(model, options, cause):
    with pytest.raises(InputError, match=cause):
        federated_network(model, **{"data": (X, Y)} | options)


def test_other_federated_problems_do_not_load_pytorch():
    check = "import sys, rayrbc.problems.federated; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_gpu_is_refused():
    with pytest.raises(InputError, match="CPUs only"):
        rayrbc.solve(federated_network(perceptron, (X, Y)), engine=Engine(device="cuda"))


def test_the_command_trains_a_model_from_the_users_file_and_saves_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")  # so that the path is put back
    (tmp_path / "my_nets.py").write_text(
        "from torch import nn\n"
        "def small(): return nn.Sequential(nn.BatchNorm1d(64), nn.Linear(64, 10))"
    )
    np.savetxt("digits.csv", np.c_[X, Y], delimiter=",")
    words = ["problem=federated_network", "problem.model=my_nets.small", "problem.data=digits.csv"]
    words += ["problem.test=digits.csv", "tracking.enabled=false", "output=run"]
    assert main([*words, "stop.max_iterations=4"]) == 0
    assert main(["resume=run", "stop.max_iterations=10"]) == 0

    record = json.loads((tmp_path / "run/result.json").read_text())
    network = nn.Sequential(nn.BatchNorm1d(64), nn.Linear(64, 10)).eval()
    network.load_state_dict(torch.load("run/state_dict.pt"))
    hits = network(torch.tensor(X).float()).argmax(dim=1).numpy() == Y
    assert record["status"] == "max_iterations"
    assert record["test_accuracy"] == hits.mean() > 0.9

    assert main([*words[:-1], "output=again", "start=run", "stop.max_iterations=0"]) == 0
    for name, value in torch.load("again/state_dict.pt").items():
        assert torch.equal(value, torch.load("run/state_dict.pt")[name])

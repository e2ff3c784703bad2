"""The models that both sides of `benchmarks.flower` train on the digits."""

from torch import nn


def small():
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def large():
    """It has 1.03 million weights."""
    return nn.Sequential(
        nn.Linear(64, 980), nn.ReLU(), nn.Linear(980, 980), nn.ReLU(), nn.Linear(980, 10)
    )


MODELS = {"small": small, "large": large}

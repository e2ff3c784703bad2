"""A size beyond its limit is refused before any memory is spent."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import InputError
from rayrbc.methods import FedAvg
from rayrbc.operators import Function
from rayrbc.problems import Equation, Federated, affine, federated_minimax, matrix_game, minimax
from rayrbc.readers import limits


def refuses_cheaply(make, words):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=words):
            make()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: federated_minimax(10**7), "limit of 20,000"),
        (lambda: federated_minimax(clients=10**9), "limit of 100,000"),
        (lambda: federated_minimax(5000, clients=5000), "limit of 10,000,000,000"),
        (lambda: minimax(10**7), "at most 1,000,000"),
        (lambda: minimax(10**400), "at most 1,000,000"),
        (lambda: minimax(10, samples=10**400), "problem.samples .* limit"),
        (lambda: minimax(10, blocks=10**12), "more than the 10 coordinates"),
        (lambda: matrix_game(np.eye(2), blocks=10**12), "more than the 4 coordinates"),
        (lambda: Equation(Function(abs, 10**12)), "limit"),
        (lambda: Federated([abs], 10**12), "limit"),
        (lambda: FedAvg(local_steps=10**12), "limit of 100,000"),
    ],
)
def test_a_size_has_a_stated_limit(make, words):
    refuses_cheaply(make, words)


@pytest.mark.parametrize(
    "make",
    [
        lambda: minimax(40_000),
        lambda: minimax(40_000, simplices=True),
        lambda: federated_minimax(10_000),
    ],
)
def test_a_generated_game_must_fit_in_its_workers(make, monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 2 * 10**9)
    refuses_cheaply(lambda: rayrbc.solve(make(), engine="local"), "this machine's memory")


@pytest.mark.parametrize("side", [10**7, 10**9])
def test_a_file_of_three_lines_costs_no_more_than_that(side, tmp_path):
    def file(height, width):
        path = tmp_path / f"{height}-{width}.mtx"
        path.write_text(
            f"%%MatrixMarket matrix coordinate real general\n{height} {width} 1\n1 1 1\n"
        )
        return path

    square, empty = file(side, side), "Leave out the empty rows"
    refuses_cheaply(lambda: affine(square, [1, 2]), f"offset has 2 entries, but {side} are")
    refuses_cheaply(lambda: affine(np.eye(2), file(side, 1)), f"offset has {side} entries, but 2")
    refuses_cheaply(lambda: affine(square, file(side, 1)), empty)
    refuses_cheaply(lambda: matrix_game(square), empty)
    refuses_cheaply(lambda: matrix_game(file(2, side)), empty)
    refuses_cheaply(lambda: matrix_game(scipy.sparse.coo_array((side, side))), empty)

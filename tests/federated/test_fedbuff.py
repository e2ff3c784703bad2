"""FedBuff against its paper's algorithm, and against FedAvg."""

import heapq

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rayrbc import Engine, InputError, solve
from rayrbc.methods import FedBuff
from rayrbc.operators import Affine
from rayrbc.problems import Federated
from tests.federated.cases import games, skewed_logistic
from tests.federated.test_stochastic import ANSWER, regression


def test_it_is_its_papers_algorithm_on_clients_of_uneven_speed():
    (matrices, offsets), times = games(), [1.0, 1.37, 2.11, 5.93]
    x, moves, buffer = np.zeros(3), 0, []
    queue = [(time, client, x, 0) for client, time in enumerate(times)]
    for _ in range(45):
        now, client, start, sent_at = heapq.heappop(queue)
        local = start
        for _ in range(2):
            local = local - 0.05 * (matrices[client] @ local + offsets[client])
        buffer.append((local - start) / np.sqrt(1 + moves - sent_at))
        if len(buffer) == 3:
            x, moves, buffer = x + 0.8 * np.mean(buffer, axis=0), moves + 1, []
        heapq.heappush(queue, (now + times[client], client, x, moves))
    method = FedBuff(step=0.05, local_steps=2, buffer_size=3, server_step=0.8)
    engine = Engine("simulated", mode="async", delays=times, latency=0, staleness=99)
    problem = Federated(list(map(Affine, matrices, offsets)))
    result = solve(problem, method, engine=engine, tol=0, max_iterations=45)
    assert_allclose(result.x, x, rtol=1e-12)
    assert not result.notes


def test_it_says_that_quick_clients_count_for_more():
    problem = Federated([Affine(np.eye(1), [-target]) for target in (0.0, 1.0)])
    engine = Engine("simulated", mode="async", delays=[1, 4])
    method = FedBuff(step=0.1, local_steps=1)
    result = solve(problem, method, sampling="full", engine=engine, max_iterations=300)
    assert 0 < result.x[0] < 0.25  # the solution is 0.5
    assert any("reply sooner" in note for note in result.notes)


def test_in_synchronous_rounds_it_is_fedavg():
    options = {"tol": 0, "max_iterations": 20}
    buffered, plain = (solve(skewed_logistic(), name, **options) for name in ("fedbuff", "fedavg"))
    assert_allclose(buffered.x, plain.x, rtol=1e-12)


def test_it_trains_stochastic_clients_and_resumes_with_a_buffer_half_full(tmp_path):
    def run(rounds, **options):
        engine = Engine("simulated", 4, mode="async", delays="exponential")
        method = FedBuff(buffer_size=2)
        return solve(regression(), method, engine=engine, max_iterations=rounds, **options).x

    run(21, checkpoint=tmp_path)
    assert_array_equal(x := run(80, checkpoint=tmp_path, resume=True), run(80))
    assert_allclose(x, ANSWER, atol=0.15)


@pytest.mark.parametrize("name", ["buffer_size", "server_step"])
def test_its_settings_are_checked(name):
    with pytest.raises(InputError, match=name):
        FedBuff(**{name: 0})

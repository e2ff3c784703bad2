"""A run that goes on while a site is missing, with all workers in this process."""

import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import ClusterError, Engine, InputError, problems
from rayrbc.core.errors import ProcessLost
from rayrbc.engines.absence import Absent, PartialTeam
from rayrbc.engines.driver import Driver
from rayrbc.engines.simulated import SimulatedSession
from rayrbc.methods import FedAvg
from rayrbc.samplings import Nice
from rayrbc.samplings.rounds import Rounds
from tests.federated.test_known_files import write
from tests.federated.test_sites import pooled_model

SHARES = [range(2), range(2, 4), range(4, 6)]  # the second is lost
LOST_AT = 6  # a round
ROUNDS = 30


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clients")
    return [write(folder / f"{number}.csv", seed=number) for number in range(6)]


def solve(files, method=None, mode=None, **options):
    options = {"sampling": Nice(2), "checkpoint_every": 0} | options
    problem = problems.federated_logistic(files, l2=0.01)
    return rayrbc.solve(problem, method, engine=Engine("simulated", 3, mode=mode), **options)


@pytest.fixture
def lose_a_site(monkeypatch):
    """The site is back once the others have made `rounds`, or once the run can only wait."""

    def losing(rounds, comes_back=True, meanwhile=lambda: None, while_waiting=lambda session: None):
        load, faults = SimulatedSession.load, [ProcessLost("A link broke.")]

        def call(self, action, *arguments):
            if action is Driver.advance and self.driver.iterations >= LOST_AT and faults:
                raise faults.pop()
            if self.absent and self.driver.rounds_without_a_site:
                meanwhile()
            return action(self.driver, *arguments)

        def recover(self):
            self.absent = {}
            while_waiting(self)
            if not comes_back:
                raise ClusterError("The site is missing.")

        def has_news(self):
            return self.driver.rounds_without_a_site >= rounds

        def recover_in_part(self):
            self.absent = {1: "far"}
            if has_news(self):
                recover(self)

        def load_the_others(self, coordinator, shards):
            load(self, coordinator, [shard for shard in shards if not isinstance(shard, Absent)])
            if self.absent:
                team = PartialTeam(self._team, {1: shards[1]}, coordinator.setup.device)
                team.hosts, self.driver = self._team.hosts, Driver(coordinator, team)

        changes = {"call": call, "recover": recover, "recover_in_part": recover_in_part}
        changes |= {"load": load_the_others, "has_news_of_a_site": has_news}
        for name, value in (changes | {"is_remote": True, "shares": SHARES}).items():
            monkeypatch.setattr(SimulatedSession, name, value)
        monkeypatch.setattr("rayrbc.run.loop.LONGEST_STRETCH", 0)  # a round at a time

    return losing


class Without(Nice):
    """The same draws, less the lost site's clients in some rounds."""

    def draw_many(self, rng, blocks, count):
        drawn = list(super().draw_many(rng, blocks, count))
        for at in range(LOST_AT, LOST_AT + ROUNDS):
            drawn[at] = np.setdiff1d(drawn[at], SHARES[1])
        return Rounds.of(drawn)


@pytest.mark.parametrize("name", ["FedDR", "AcFedDR", "FedOG", "FedAvg", "Scaffold"])
def test_it_ends_where_a_run_does_that_did_not_sample_the_site(files, lose_a_site, name):
    """With fixed steps, so that it makes no difference when the reviews come."""
    fixed = {"FedOG": {"step": 0.2, "forward_step": 0.5}, "FedAvg": {"step": 0.5}}
    fixed["Scaffold"] = fixed["FedAvg"]
    method = getattr(rayrbc.methods, name)(**fixed.get(name, {"restart": False}))
    budget = {"tol": 0, "max_iterations": 3 * ROUNDS}
    expected = solve(files, method, sampling=Without(2), **budget)
    lose_a_site(ROUNDS)
    result = solve(files, method, **budget)
    assert_allclose(result.x, expected.x, rtol=0, atol=1e-12)
    assert result.passes == expected.passes
    assert f"Rounds 7 to {LOST_AT + ROUNDS} ran without the clients on far" in result.notes[-1]
    rounds, missed = result.history["iterations"], result.history["rounds_without_a_site"]
    assert_array_equal(missed[rounds > LOST_AT], ROUNDS)
    assert rounds[rounds > LOST_AT][0] == LOST_AT + ROUNDS


@pytest.mark.parametrize("options", [{}, {"mode": "async", "sampling": "full"}])
def test_the_pooled_model_is_found_once_the_site_is_back(files, lose_a_site, options):
    lose_a_site(200)  # enough for the others to settle
    result = solve(files, checkpoint_every=60, **options)
    assert (result.status, result.history["rounds_without_a_site"][-1]) == ("converged", 200)
    assert_allclose(result.x, pooled_model(files), atol=1e-3)


def test_half_the_budget_is_kept_and_the_others_rounds_are_resumed(
    files, lose_a_site, tmp_path, monkeypatch
):
    options = {"max_iterations": 206, "checkpoint": tmp_path}
    lose_a_site(np.inf, comes_back=False)
    with pytest.raises(ClusterError, match="The site is missing"):
        solve(files, **options)
    monkeypatch.undo()
    result = solve(files, resume=True, **options | {"max_iterations": 1000})
    assert (result.status, result.history["rounds_without_a_site"][-1]) == ("converged", 100)


def test_a_site_that_comes_back_with_another_file_is_refused(files, lose_a_site, tmp_path):
    own = write(tmp_path / "own.csv")
    lose_a_site(2, meanwhile=lambda: write(own, seed=9))
    with pytest.raises(InputError, match=r"own\.csv on .* is not the file that this run began"):
        solve([*files[:2], own, *files[3:]])


def test_an_interrupt_hands_back_the_last_point_that_all_have_measured(files, lose_a_site):
    expected, signals = solve(files, tol=0, max_iterations=LOST_AT), [signal.SIGINT]
    lose_a_site(np.inf, meanwhile=lambda: signals and signal.raise_signal(signals.pop()))
    result = solve(files)
    assert (result.status, result.iterations) == ("interrupted", LOST_AT)
    assert_array_equal(result.x, expected.x)


class AsksAll(FedAvg):
    def absorb(self, problem, shared, replies):
        super().absorb(problem, shared, replies)
        shared.x = shared.x - 0.1 * problem.evaluate(shared.x)


class TellsAll(FedAvg):
    def init_block(self, clients, own, x):
        own.told = 0 * clients.numbers

    def count(self, clients, own, message):
        own.told = own.told + 1

    def absorb(self, problem, shared, replies):
        super().absorb(problem, shared, replies)
        problem.tell(self.count, None)


@pytest.mark.parametrize(
    "options", [{"sampling": "full"}, {"method": AsksAll()}, {"method": TellsAll()}]
)
def test_rounds_that_need_all_clients_wait(files, lose_a_site, options):
    expected = solve(files, tol=0, max_iterations=12, **options)
    lose_a_site(ROUNDS)
    result = solve(files, tol=0, max_iterations=12, **options)
    assert "A process was lost" in result.notes[-1]
    assert "rounds_without_a_site" not in result.history
    assert_array_equal(result.x, expected.x)


def test_an_interrupt_ends_the_wait_of_a_method_that_needs_all(files, lose_a_site):
    def interrupt(session):
        signal.raise_signal(signal.SIGINT)
        session.on_wait(False)  # as when all other hosts answer

    lose_a_site(ROUNDS, comes_back=False, while_waiting=interrupt)
    assert solve(files, AsksAll(), tol=0, max_iterations=12).status == "interrupted"

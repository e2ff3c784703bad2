import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rayrbc import InputError
from rayrbc.checks import check_sampling
from rayrbc.core.blocks import Partition, shares
from rayrbc.samplings import Full, Importance, Independent, Nice, Sets, Shuffle, Uniform
from rayrbc.samplings.stream import Sampler

KNOWN_MARGINALS = [
    (Uniform(), [0.25] * 4),
    (Shuffle(), [0.25] * 4),
    (Importance([1, 2, 3, 4]), [0.1, 0.2, 0.3, 0.4]),
    (Nice(3), [0.75] * 4),
    (Independent([0.1, 0.5, 1, 0.2]), [0.1, 0.5, 1, 0.2]),
    (Full(), [1] * 4),
    (Sets([[0, 1], [1, 2, 3]], [0.3, 0.7]), [0.3, 1, 0.7, 0.7]),
]


@pytest.mark.parametrize(("sampling", "marginals"), KNOWN_MARGINALS)
def test_draws_follow_the_marginals(sampling, marginals):
    np.testing.assert_allclose(sampling.marginals(4), marginals)
    check_sampling(sampling, 4)


@pytest.mark.parametrize("sampling", [sampling for sampling, _ in KNOWN_MARGINALS])
def test_a_round_depends_on_the_seed_and_its_number_alone(sampling):
    in_order, first = Sampler(sampling, 4, seed=5), 0
    rounds = []
    while first < 9000:
        rounds += list(in_order.rounds(first, 77))
        first = len(rounds)
    for k in (8999, 0, 8192, 256, 255):
        np.testing.assert_array_equal(Sampler(sampling, 4, seed=5).rounds(k, 1).blocks, rounds[k])


def test_shuffle_visits_every_block_in_every_pass():
    sampler = Sampler(Shuffle(), 1000, seed=0)
    for number in (0, 8, 9):
        np.testing.assert_array_equal(np.sort(sampler.whole_pass(number).blocks), np.arange(1000))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Nice(5), "only 4 blocks"),
        (lambda: Sets([[0, 1], [2]]), "block 3 with probability 0"),
        (lambda: Sets([[0, 4]]), "names block 4"),
        (lambda: Sets([[0], [1]], [0.5, 0.6]), "add up to 1.1"),
        (lambda: Importance([1, 2]), "has 2 entries, but 4"),
        (lambda: Independent(1.5), "at most 1"),
    ],
)
def test_bad_samplings_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        Sampler(make(), 4, seed=0)


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=8), st.integers(0, 40))
def test_shares_cover_all_blocks_and_none_is_empty(portions, spare):
    owned = shares(len(portions) + spare, portions)
    assert [block for share in owned for block in share] == list(range(len(portions) + spare))
    assert all(owned)


def test_blocks_may_differ_in_size():
    assert Partition(7, [1, 4, 2]).coordinates(np.array([0, 2])).tolist() == [0, 5, 6]
    with pytest.raises(InputError, match="add up to 6, not 7"):
        Partition(7, [2, 4])

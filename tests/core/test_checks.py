import numpy as np
import pytest

from rayrbc import InputError
from rayrbc.checks import check_operator, check_prox, check_sampling
from rayrbc.operators import Function
from rayrbc.samplings import Nice

SLOPES = np.r_[np.ones(199), 5.0]


def stretch(x):
    return SLOPES * x


def in_place(x):
    x *= 2
    return x


def test_a_right_operator_passes():
    def block(x, rows):
        return SLOPES[rows] * x[rows]

    assert (
        check_operator(Function(stretch, 200, block=block, lipschitz=5, cocoercivity=0.2)) is None
    )


@pytest.mark.parametrize(
    ("operator", "cause"),
    [
        (Function(stretch, 200, block=lambda x, rows: x[rows]), "differ from the whole"),
        (Function(stretch, 200, lipschitz=4), "stretches by 5"),
        (Function(stretch, 200, cocoercivity=0.25), "at most 0.2"),
        (Function(in_place, 200), "changed its argument"),
        (Function(lambda x: x[1:], 200), "shape"),
    ],
)
def test_faults_of_an_operator_are_found(operator, cause):
    with pytest.raises(InputError, match=cause):
        check_operator(operator)


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [(lambda x, step: -x, "firmly nonexpansive"), (lambda x, step: x / 2, "misuses its step")],
)
def test_faults_of_a_proximal_map_are_found(mapping, cause):
    with pytest.raises(InputError, match=cause):
        check_prox(mapping, 4)


def test_wrong_marginals_are_found():
    class Wrong(Nice):
        def marginals(self, blocks):
            return np.full(blocks, 0.4)

    with pytest.raises(InputError, match=r"marginal is 0\.4"):
        check_sampling(Wrong(2), 4)


def test_a_bare_function_or_a_name_is_refused():
    with pytest.raises(InputError, match=r"operators\.Function"):
        check_operator(stretch)
    with pytest.raises(InputError, match="takes an object"):
        check_sampling("nice", 4)

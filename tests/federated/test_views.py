"""The example of a method of your own, in the reference of the federated views."""

import doctest

from rayrbc.forms.federated import views


def test_the_example_runs():
    failed, attempted = doctest.testmod(views)
    assert attempted
    assert not failed

"""The base of a user's own method."""

import copy
import re
from typing import Any, ClassVar

from rayrbc.core.errors import InputError
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.federated.form import Federated
from rayrbc.methods.own.composite import CompositeCoordinator, CompositeShard
from rayrbc.methods.own.constrained import ConstrainedCoordinator, ConstrainedShard
from rayrbc.methods.own.equation import EquationCoordinator, EquationShard
from rayrbc.methods.own.federated import FederatedCoordinator, FederatedShard
from rayrbc.methods.own.hooks import Hooks
from rayrbc.protocol import Coordinator, Method, Problem, Setup, Shard

RUNNERS: dict[type[Problem], tuple[Any, Any]] = {
    Equation: (EquationCoordinator, EquationShard),
    Federated: (FederatedCoordinator, FederatedShard),
    Composite: (CompositeCoordinator, CompositeShard),
    LinearlyConstrained: (ConstrainedCoordinator, ConstrainedShard),
}


class BlockMethod(Hooks, Method):
    """A method of your own: define `update` and `absorb`, and name the form that it `solves`.

    Its attributes are its settings. All that changes in a run belongs in the two states, which
    are what a checkpoint holds. The problem's judge measures the run and ends it.
    """

    solves: ClassVar[type[Problem]] = Problem  # type: ignore[type-abstract]
    modes: ClassVar[tuple[str, ...]] = ("sync", "async")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub("(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        for form, (coordinator, shard) in RUNNERS.items():
            if isinstance(problem, form):
                seed = setup.sampler.seed
                shards = [shard(_copy(self), problem, owned, seed) for owned in setup.owned]
                return coordinator(_copy(self), problem, setup), shards
        forms = ", ".join(form.__name__ for form in RUNNERS)
        raise InputError(f"A BlockMethod solves {forms}, but not {type(problem).__name__}.")


def _copy(method: BlockMethod) -> BlockMethod:
    """Each shard and the coordinator have one, as they would in processes of their own."""
    try:
        return copy.deepcopy(method)
    except TypeError as error:
        raise InputError(f"The settings of {method.name} must be picklable: {error}.") from error

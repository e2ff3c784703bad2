"""The base of the methods that work on all blocks in every round."""

from dataclasses import dataclass

from rayrbc.core.errors import InputError
from rayrbc.forms.equation.form import Equation
from rayrbc.protocol import Method, Setup
from rayrbc.samplings.distributions import Full, Sampling


def check_takes_all(name: str, setup: Setup) -> None:
    if setup.sampler.marginals.min() < 1:
        raise InputError(
            f"{name} updates every block in every round, so it needs sampling=full. "
            "rcog and arcog are the methods that sample."
        )


@dataclass(frozen=True, kw_only=True)
class AllBlocksAtOnce(Method):
    solves = Equation
    alternative = "rcfa"

    def default_sampling(self, problem: Equation) -> Sampling:
        return Full()

    def check(self, problem: Equation, setup: Setup, fits: object, needs: str) -> None:
        check_takes_all(self.name, setup)
        if not fits:
            raise InputError(f"{self.name} needs {needs}. Use {problem.default_method}.")

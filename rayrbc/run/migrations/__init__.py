"""From the state in a checkpoint of format 1 to today's."""

from rayrbc.engines.state import State
from rayrbc.forms.composite.form import Minimisation
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.federated.form import Federated
from rayrbc.protocol import Method, Problem, Setup
from rayrbc.run.migrations import bregman, equations, federated, primal_dual


def upgraded(state: State, fresh: State, problem: Problem, method: Method, setup: Setup) -> State:
    """`fresh` is the state in which the same run would start today."""
    if isinstance(problem, Minimisation):
        return bregman.upgraded(state, fresh, problem)
    if isinstance(problem, Federated):
        return federated.upgraded(state, fresh)
    if isinstance(problem, Equation):
        return equations.upgraded(state, fresh, problem, setup.mode)
    if isinstance(problem, LinearlyConstrained):
        return primal_dual.upgraded(state, fresh, problem, method, setup)
    return state

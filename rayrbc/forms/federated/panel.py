"""Putting one question to all clients, wherever they are."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class Panel:
    """A question is a method of the clients' group. `call` takes its name to every group."""

    def __init__(self, call: Callable[[str, tuple[Any, ...]], list[Any]]) -> None:
        self.call, self.questions = call, 0

    @classmethod
    def of(cls, group: object) -> "Panel":
        """Of a single group in this process."""
        return cls(lambda name, arguments: [getattr(group, name)(*arguments)])

    def ask(
        self,
        question: Callable[Concatenate[Any, Arguments], Answer],
        *arguments: Arguments.args,
        **never: Arguments.kwargs,
    ) -> Answer:
        """The groups' answers, joined as if one group had all the clients."""
        self.questions += 1
        answer: Answer = joined(self.call(question.__name__, arguments))
        return answer


def joined(answers: list[Any]) -> Any:
    """Arrays or lists with an entry for each client, or tuples of them, put end to end."""
    first = answers[0]
    if first is None or len(answers) == 1:
        return first
    if isinstance(first, tuple):
        return tuple(joined(list(parts)) for parts in zip(*answers, strict=True))
    if isinstance(first, list):
        return [entry for answer in answers for entry in answer]
    return np.concatenate(answers)

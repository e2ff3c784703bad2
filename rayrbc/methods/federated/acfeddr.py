"""AcFedDR: federated Douglas-Rachford splitting, and the choice of its schedule."""

from dataclasses import dataclass

from rayrbc.core.errors import InputError, check_choice, check_flags, check_positive
from rayrbc.forms.federated.form import Federated
from rayrbc.methods.aids.momentum import Decay, check_damping
from rayrbc.methods.federated.accelerated import MomentumServer, MomentumShard
from rayrbc.methods.federated.anderson import AndersonServer, AndersonShard
from rayrbc.methods.federated.plain import PlainServer, PlainShard
from rayrbc.methods.federated.splitting import RELAXATION
from rayrbc.protocol import Coordinator, Method, Setup, Shard


@dataclass(frozen=True, kw_only=True)
class AcFedDR(Method):
    """Accelerated federated Douglas-Rachford (Tran-Dinh and Luo, Algorithm 2).

    Clients solve resolvents of their operators, which must be monotone.
    """

    schedule: str | None = None
    """`arcog`, `arbc` (Tran-Dinh's AccFedDR), `anderson`, or `none` for no momentum.

    By default `anderson` if every client is active in every round, `none` if asynchronous, and
    else `arcog`.
    """
    resolvent_step: float | None = None
    """The paper's `β`. By default it adapts, for each coordinate where curvatures are known."""
    relaxation: float | None = None
    """The paper's `ω/(β·p_min)`, above 0 and below 2."""
    damping: float = 50.0
    """`r` in ARCOG's schedule, above 2, or `ω` in ARBC's, above 3."""
    restart: bool = True
    """Whether the schedule starts anew after epochs of growing length, which is when `β` adapts."""

    name = "acfeddr"
    solves = Federated
    modes = ("sync", "async")

    def __post_init__(self) -> None:
        if self.schedule is not None:
            check_choice("algorithm.schedule", self.schedule, ("arcog", "arbc", "anderson", "none"))
        for name in ("resolvent_step", "relaxation"):
            if (value := getattr(self, name)) is not None:
                check_positive(f"algorithm.{name}", value)
        if (self.relaxation or 0) >= 2:
            raise InputError(f"algorithm.relaxation must be below 2, not {self.relaxation}.")
        check_damping(self.damping, self.schedule)
        check_flags(restart=self.restart)

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        schedule, relaxation = self._schedule(setup), self.relaxation or RELAXATION
        shared = (problem.convener, setup, self.resolvent_step, self.restart)
        groups = [(problem.client_group(owned), owned) for owned in setup.owned]
        if schedule == "none":
            return PlainServer(self.relaxation, *shared), [PlainShard(*own) for own in groups]
        if schedule == "anderson":
            return AndersonServer(*shared), [
                AndersonShard(relaxation, problem.blocks, *own) for own in groups
            ]
        decay = (Decay.arcog if schedule == "arcog" else Decay.arbc)(self.damping)
        return MomentumServer(decay, *shared), [
            MomentumShard(decay, relaxation, *own) for own in groups
        ]

    def _schedule(self, setup: Setup) -> str:
        if setup.mode == "async":
            if self.schedule not in (None, "none"):
                raise InputError(
                    f"The schedule {self.schedule} is not known to converge with "
                    "engine.mode=async. Use algorithm.schedule=none, or engine.mode=sync."
                )
            return "none"
        all_active = setup.sampler.marginals.min() == 1 and not setup.sampler.wants_constants
        if self.schedule == "anderson" and not all_active:
            raise InputError(
                "The schedule anderson needs every client in every round. Use sampling=full, or "
                "algorithm.schedule=arcog."
            )
        return self.schedule or ("anderson" if all_active else "arcog")

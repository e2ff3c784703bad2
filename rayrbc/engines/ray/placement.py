"""The nodes of a run's workers: choosing and reserving them, and again when the cluster changes."""

import logging
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import ray

from rayrbc.core.errors import ClusterError, ProcessLost
from rayrbc.engines.ray import cluster, resources
from rayrbc.engines.ray.heartbeats import LOOK_SECONDS, Address, Watch, listed
from rayrbc.engines.ray.sites import Placed, SiteMissing, Sites
from rayrbc.engines.settings import Cores, Engine

log = logging.getLogger("rayrbc")

NODE_DEATH_SECONDS = 60  # more than Ray's health checks take to give a node up
FREEING_SECONDS = 3.0  # for Ray to notice that an earlier run has given its CPUs back
GROWING_SECONDS = 1.0  # for a node to answer, while the run could go on without it
OWN_NODE_ENDED = "Lost the cluster: the Ray node of this host has ended."


class Placement:
    """Nodes go by their IDs. Those that Ray lists are `living`, and those that answer `usable`."""

    def __init__(self, engine: Engine, cores: Cores, files: Sequence[object], watch: Watch) -> None:
        self.engine, self.watch, self.workers = engine, watch, cores.workers
        self.needs = resources.Needs.of(engine, cores.threads)
        self.is_fixed = cores.in_one_actor or cluster.is_embedded()  # the number of workers
        self.own_node = ray.get_runtime_context().get_node_id()
        self.group: Any = None  # the reservation
        self.nodes: list[str] = []  # of its bundles
        self.sites = Sites(files) if files and not cluster.is_embedded() else None
        self.placed: list[Placed] = []  # the workers, if they must run where their files are
        self.absent: dict[int, str] = {}  # those of them that are left out, with their hosts
        self._names: dict[str, str] = {}  # of all nodes so far
        self._missing, self._site_is_due = "", math.inf  # the site that is waited for
        self._stalled: set[str] = set()  # sites that ran no task at the last attempt to reserve
        self._next_survey = 0.0
        self._survey()
        self._place_at_the_sites()
        if not self.placed:
            self._refuse_silent_hosts()

    @property
    def shares(self) -> list[range] | None:
        return [worker.blocks for worker in self.placed] or None

    def address(self, node: str) -> Address:
        return resources.address_of(self.living[node])

    def hosts(self, nodes: Iterable[str]) -> str:
        return listed(sorted({self._names[node] for node in nodes}))

    def reserve(self) -> None:
        self.watch.begin(f"the cluster to make room for {self.workers} workers")
        seconds = max(self.engine.wait_seconds, FREEING_SECONDS)
        if self.group is None and not self._is_granted(seconds):
            if gone := self._sites_that_have_left():
                raise ProcessLost(f"{self.hosts(gone)} has left the cluster.")
            raise self._not_granted(self.engine.wait_seconds)

    def renew(self, most_workers: int, may_leave_out: bool) -> None:
        """Reserve for as many workers as there is room for now."""
        # A node that has just died may still be part of an earlier reservation.
        seconds = NODE_DEATH_SECONDS + self.engine.wait_seconds
        before, deadline = self.workers, time.monotonic() + seconds
        while True:
            self._survey()
            if self.own_node not in self.living:  # no actor can start without it
                raise ClusterError(OWN_NODE_ENDED)
            if not self.is_fixed:
                room = resources.capacity(self.needs, self.usable.values())
                self.workers = max(1, min(most_workers, room))
            self._place_at_the_sites(may_leave_out)
            if self.own_node in self.usable and self._is_granted(2):
                return
            if time.monotonic() > deadline:
                raise self._not_granted(seconds)
            most_workers = before  # others may have taken the new nodes

    def has_new_room(self) -> bool:
        return not (self.is_fixed or self.placed) and self._has_a_node_joined(self.needs)

    def has_news_of_a_site(self) -> bool:
        is_due = time.monotonic() > self._site_is_due
        return is_due or self._has_a_node_joined(replace(self.needs, cpus=1))

    def digests(self) -> list[str]:
        """Of the files, as their nodes hold them now."""
        assert self.sites
        return self.watch.ask(self.sites.digests, self.usable, self.engine.wait_seconds)

    def give_back(self, actors: Sequence[Any] = ()) -> None:
        """End these actors and the reservation."""
        resources.give_back(actors, self.group)
        self.group = None

    def _has_a_node_joined(self, needs: resources.Needs) -> bool:
        if time.monotonic() < self._next_survey:
            return False
        living, began = self._living_now(), time.monotonic()
        new = {key: node for key, node in living.items() if key not in self.usable}
        joined = resources.usable_nodes(new, GROWING_SECONDS) if new else {}
        self._next_survey = began + 10 * (time.monotonic() - began)
        return resources.capacity(needs, joined.values()) > 0

    def _living_now(self) -> dict[str, resources.Node]:
        living = self.watch.ask(resources.living_nodes)
        self._names |= {key: resources.name_of(node) for key, node in living.items()}
        return living

    def _survey(self) -> None:
        self.living = self._living_now()
        self.usable = self.watch.ask(resources.usable_nodes, self.living)

    def _place_at_the_sites(self, may_leave_out: bool = False) -> None:
        """No other node can stand in for a site, so one that is missing is waited for.

        With `may_leave_out`, the other workers keep their places and their blocks meanwhile.
        """
        seconds, awaited, self.absent = self.engine.wait_seconds, "", {}
        while self.sites:
            try:
                terms = self.workers, self.needs, self.usable, seconds
                self.placed = self.watch.ask(self.sites.place, *terms)
            except SiteMissing as missing:
                if missing.site != self._missing:
                    log.warning(f"{missing} The run waits {seconds:g} s for it.")
                    self._missing, self._site_is_due = missing.site, time.monotonic() + seconds
                elif time.monotonic() > self._site_is_due:
                    raise ClusterError(
                        f"{missing} The run has waited for engine.wait_seconds={seconds:g}."
                    ) from None
                if may_leave_out and self._has_left_some_out():
                    return
                if awaited != missing.site:
                    self.watch.begin(awaited := missing.site)
                self.watch.ask(time.sleep, LOOK_SECONDS)
                self._survey()
            else:
                self.workers, self._missing = len(self.placed) or self.workers, ""
                return

    def _has_left_some_out(self) -> bool:
        nodes = dict(enumerate(worker.node for worker in self.placed))
        absent = {at: self._names[node] for at, node in nodes.items() if node not in self.usable}
        if 0 < len(absent) < len(nodes):
            self.absent, self.workers = absent, len(nodes) - len(absent)
        return bool(self.absent)

    def _refuse_silent_hosts(self) -> None:
        """Unless the run can do without them."""
        room = resources.capacity(self.needs, self.usable.values())
        if room < self.workers <= resources.capacity(self.needs, self.living.values()):
            if self.engine.workers or not room:
                raise ClusterError(
                    f"This host gets no answer from {self.hosts(self.living.keys() - self.usable)}"
                    f", and the others have room for {room} of the {self.workers} workers."
                )
            self.workers = room

    def _is_granted(self, seconds: float) -> bool:
        ask, self._stalled = self.watch.ask, set()
        if sites := [worker.node for worker in self.placed if worker.node in self.usable]:
            # A restarted node would grant what is asked of its dead predecessor, and never free it.
            self._stalled = ask(resources.stalled, set(sites), max(NODE_DEATH_SECONDS, seconds))
            if self._stalled:
                return False
            self.group = ask(resources.request_on, [self.usable[at] for at in sites], self.needs)
        else:
            silent = self.living.keys() - self.usable
            self.group = ask(resources.request, self.workers, self.needs, silent)
        deadline = time.monotonic() + seconds
        while not ask(self.group.wait, 1):
            if time.monotonic() > deadline or self._sites_that_have_left():
                self.give_back()
                return False
            ask(resources.refresh, set(sites))
        self.nodes = ask(resources.nodes_of, self.group)
        if not self.usable.keys() >= set(self.nodes):  # some have joined meanwhile
            self.living |= self._living_now()
            self.usable |= {node: self.living[node] for node in self.nodes}
        return True

    def _sites_that_have_left(self) -> set[str]:
        sites = {worker.node for worker in self.placed} & self.usable.keys()
        return sites and sites - self._living_now().keys()

    def _not_granted(self, seconds: float) -> ClusterError:
        if self._stalled:
            return ClusterError(
                f"Ray could not run a task on {self.hosts(self._stalled)}, where the clients' "
                "files are. Ray's logs on that machine may say why."
            )
        return self.watch.ask(resources.not_granted, self.workers, self.needs, seconds)

"""Which nodes hold the blocks' files, and so which blocks each worker takes, and where it runs."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayrbc.core.blocks import shares
from rayrbc.core.errors import ClusterError, InputError
from rayrbc.core.hosts import NodePath
from rayrbc.engines.known_files import differing
from rayrbc.engines.ray.resources import MOST_WORKERS_PER_CPU, Needs, Node, capacity, name_of
from rayrbc.readers.copies import Copy, StoredFiles

log = logging.getLogger("rayrbc")

SLOWEST_READING = 5e6  # bytes a second, which a node is given time for

Copies: TypeAlias = dict[int, dict[str, Copy]]  # by block, and then by node


class SiteMissing(ClusterError):
    """No node that is at hand holds some block's file."""

    def __init__(self, site: str, file: object, nodes: str) -> None:
        super().__init__(f"{file} is on {site}, and on none of the nodes at hand: {nodes}.")
        self.site = site


class Placed(NamedTuple):
    """One worker."""

    blocks: range
    node: str


class Sites:
    """A node is asked for its copies only if several nodes could hold a file."""

    def __init__(self, files: Sequence[object]) -> None:
        self.files = files
        self._digests: dict[tuple[int, str], str] = {}  # by block and stamp
        self._agreed: dict[int, Copy] = {}  # the copy of each file that the run goes by
        self._unanswering: set[str] = set()  # nodes
        self._has_begun = False

    def place(
        self, workers: int, needs: Needs, usable: Mapping[str, Node], seconds: float
    ) -> list[Placed]:
        """Empty if any node will do. There are more than `workers` if the sites need that.

        The nodes have `seconds` to say what they hold, beside the time to read it.
        """
        nodes = [node for node in usable.values() if capacity(replace(needs, cpus=1), [node])]
        wanted = [{one["NodeID"] for one in nodes if _may_hold(one, f)} for f in self.files]
        asked = {
            at: wanted[at]
            for at, file in enumerate(self.files)
            if isinstance(file, Path | NodePath) and (len(wanted[at]) > 1 or at in self._agreed)
        }
        copies = self._survey(asked, usable, seconds)
        holders = [
            self._holders(at, copies[at]) if at in asked else own for at, own in enumerate(wanted)
        ]
        is_free = not any(isinstance(file, NodePath) for file in self.files)
        placed = []
        if not (is_free and all(len(own) == len(nodes) for own in holders)):
            for at in (at for at, own in enumerate(holders) if not own):
                raise self._missing(at, wanted[at], nodes)
            rooms = {node["NodeID"]: capacity(needs, [node]) for node in nodes}
            placed = _placed(_runs(holders), workers, rooms)
            _refuse_crowding(placed, nodes)
        self._has_begun = True
        return placed

    def digests(self, usable: Mapping[str, Node], seconds: float) -> list[str]:
        """Of each file, once `place` has found them all."""
        asked = {
            at: {key for key, node in usable.items() if _may_hold(node, file)}
            for at, file in enumerate(self.files)
            if at not in self._agreed
        }
        for at, copies in self._survey(asked, usable, seconds).items():
            self._holders(at, copies)
        return [
            self._agreed[at].digest if at in self._agreed else "" for at in range(len(self.files))
        ]

    def _survey(
        self, asked: Mapping[int, set[str]], nodes: Mapping[str, Node], seconds: float
    ) -> Copies:
        """Each copy is read once: of the nodes that share a file system, each reads a part."""
        copies = self._ask(StoredFiles.unread, asked, nodes, seconds)
        readers, sizes = defaultdict[int, set[str]](set), Counter[str]()
        for at, own in copies.items():
            for stamp in {copy.stamp for copy in own.values()}:
                if (at, stamp) not in self._digests:
                    sharing = sorted(node for node in own if own[node].stamp == stamp)
                    readers[at].add(node := sharing[at * len(sharing) // len(self.files)])
                    sizes[node] += own[node].size
        seconds += max(sizes.values(), default=0) / SLOWEST_READING
        for at, own in self._ask(StoredFiles.copy, readers, nodes, seconds).items():
            self._digests |= {(at, copy.stamp): copy.digest for copy in own.values()}
        return {
            at: {
                node: copy._replace(digest=digest)
                for node, copy in own.items()
                if (digest := self._digests.get((at, copy.stamp)))
            }
            for at, own in copies.items()
        }

    def _ask(
        self,
        describe: Callable[[StoredFiles], Copy],
        asked: Mapping[int, set[str]],
        nodes: Mapping[str, Node],
        seconds: float,
    ) -> Copies:
        """A node that does not answer holds nothing."""
        calls, copies = {}, {at: dict[str, Copy]() for at in asked}
        for node in set().union(*asked.values()):
            files = {at: self.files[at] for at, own in asked.items() if node in own}
            task = _copies.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, False))
            calls[node] = task.remote(describe, files)
        if calls:
            ray.wait([*calls.values()], num_returns=len(calls), timeout=seconds)
        for node, call in calls.items():
            try:
                for at, copy in ray.get(call, timeout=0).items():
                    copies[at][node] = copy
            except ray.exceptions.RayError as error:
                ray.cancel(call, force=True)
                if node not in self._unanswering:
                    cause = str(error).strip().rpartition("\n")[2]
                    log.warning(f"{name_of(nodes[node])} does not say which files it has: {cause}")
                self._unanswering.add(node)
        return copies

    def _holders(self, at: int, copies: Mapping[str, Copy]) -> set[str]:
        """At first all copies must agree. Later on, one that differs is passed over."""
        kinds = {copy.digest: copy for copy in sorted(copies.values(), reverse=True)}
        if len(kinds) > 1 and not (self._has_begun and at in self._agreed):
            raise differing(self.files[at], sorted(kinds.values()))
        if not copies:
            return set()
        digest = self._agreed.setdefault(at, min(copies.values())).digest
        return {node for node, copy in copies.items() if copy.digest == digest}

    def _missing(self, at: int, wanted: set[str], nodes: Sequence[Node]) -> Exception:
        file, names = self.files[at], ", ".join(sorted(set(map(name_of, nodes)))) or "none"
        if not self._has_begun and wanted and not wanted & self._unanswering:
            return InputError(f"The file {file} does not exist on any of the nodes {names}.")
        if isinstance(file, NodePath):
            return SiteMissing(f"the site {file.host}", file.path, names)
        site = f"the site {self._agreed[at].host}" if at in self._agreed else "some other site"
        return SiteMissing(site, file, names)


@ray.remote(num_cpus=0)
def _copies(describe: Callable[[StoredFiles], Copy], files: Mapping[int, Any]) -> dict[int, Copy]:
    found = {}
    for at, file in files.items():
        with suppress(InputError, OSError):
            found[at] = describe(StoredFiles(file.path if isinstance(file, NodePath) else file))
    return found


def _may_hold(node: Node, file: object) -> bool:
    addresses = [node["NodeManagerAddress"]]
    return not isinstance(file, NodePath) or file.is_on(node["NodeManagerHostname"], addresses)


def _runs(holders: Sequence[set[str]]) -> dict[range, set[str]]:
    """The fewest runs of blocks such that some node holds each whole, with those nodes."""
    runs, first, common = {}, 0, holders[0]
    for at, own in enumerate(holders):
        if not common & own:
            runs[range(first, at)], first, common = common, at, own
        common = common & own
    return runs | {range(first, len(holders)): common}


def _placed(runs: dict[range, set[str]], workers: int, rooms: Mapping[str, int]) -> list[Placed]:
    """Each run gets a worker. Further ones go to the longest shares whose nodes have room."""
    left, chosen = dict(rooms), {run: list[str]() for run in runs}

    def roomiest(run: range) -> str:
        return max(sorted(runs[run]), key=left.__getitem__)

    def add(run: range) -> None:
        chosen[run].append(node := roomiest(run))
        left[node] -= 1

    for run in sorted(runs, key=lambda run: len(runs[run])):
        add(run)
    for _ in range(workers - len(runs)):
        if cut := [run for run in runs if len(run) > len(chosen[run]) and left[roomiest(run)] >= 1]:
            add(max(cut, key=lambda run: len(run) / len(chosen[run])))
    return [
        Placed(run[share.start : share.stop], node)
        for run, own in chosen.items()
        for share, node in zip(shares(len(run), [1.0] * len(own)), own, strict=True)
    ]


def _refuse_crowding(placed: Sequence[Placed], nodes: Sequence[Node]) -> None:
    counts = Counter(worker.node for worker in placed)
    for node in nodes:
        if (count := counts[node["NodeID"]]) > MOST_WORKERS_PER_CPU * node["Resources"]["CPU"]:
            raise InputError(
                f"{name_of(node)} would need {count} workers, since each takes consecutive "
                "clients. List the files of each host together."
            )

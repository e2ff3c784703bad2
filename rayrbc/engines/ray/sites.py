"""Which nodes hold the blocks' files, and so which blocks each worker takes, and where it runs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayrbc.core.blocks import shares
from rayrbc.core.errors import ClusterError, InputError
from rayrbc.core.hosts import NodePath
from rayrbc.engines.known_files import differing
from rayrbc.engines.ray.resources import MOST_WORKERS_PER_CPU, Needs, Node, capacity, name_of
from rayrbc.readers.copies import Copy, StoredFiles

SURVEYED_BYTES = 2**26  # that a node reads of all its files, at most


class SiteMissing(ClusterError):
    """No node that is at hand holds some block's file."""

    def __init__(self, site: str, file: object, nodes: str) -> None:
        super().__init__(f"{file} is on {site}, which is not among the nodes at hand: {nodes}.")
        self.site = site


class Placed(NamedTuple):
    """One worker."""

    blocks: range
    node: str


class Sites:
    """A node is asked for its copies only if several nodes could hold a file."""

    def __init__(self, files: Sequence[object]) -> None:
        self.files = files
        self._asked: dict[str, Any] = {}  # each node's call
        self._found: dict[str, dict[int, Copy]] = {}  # and its answer
        self._agreed: dict[int, Copy] = {}  # the copy of each file that the run goes by
        self._has_begun = False

    def place(
        self, workers: int, needs: Needs, usable: Mapping[str, Node], seconds: float
    ) -> list[Placed]:
        """Empty if any node will do. There are more than `workers` if the sites need that.

        The nodes have `seconds` to say what they hold.
        """
        nodes = [node for node in usable.values() if capacity(replace(needs, cpus=1), [node])]
        wanted = [{one["NodeID"] for one in nodes if _may_hold(one, f)} for f in self.files]
        shared = [
            at
            for at, file in enumerate(self.files)
            if isinstance(file, Path | NodePath) and (len(wanted[at]) > 1 or at in self._agreed)
        ]
        self._survey({node for at in shared for node in wanted[at]}, nodes, seconds)
        holders = wanted.copy()
        for at in shared:
            holders[at] = self._holders(at, wanted[at])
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

    def _survey(self, wanted: set[str], nodes: Sequence[Node], seconds: float) -> None:
        """A node that does not answer holds nothing, until it does."""
        for node in (one for one in nodes if one["NodeID"] in wanted - set(self._asked)):
            paths = {
                at: file.path if isinstance(file, NodePath) else file
                for at, file in enumerate(self.files)
                if isinstance(file, Path | NodePath) and _may_hold(node, file)
            }
            where = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            task = _copies.options(scheduling_strategy=where)
            self._asked[node["NodeID"]] = task.remote(paths, SURVEYED_BYTES // len(self.files))
        calls = {self._asked[node]: node for node in wanted - set(self._found)}
        for call in ray.wait([*calls], num_returns=len(calls), timeout=seconds)[0] if calls else ():
            with suppress(ray.exceptions.RayError):
                self._found[calls[call]] = ray.get(call)

    def _holders(self, at: int, wanted: set[str]) -> set[str]:
        """At first all copies must agree. Later on, one that differs is passed over."""
        copies = {node: own[at] for node, own in self._found.items() if at in own}
        kinds = {copy.digest: copy for copy in sorted(copies.values(), reverse=True)}
        if len(kinds) > 1 and not (self._has_begun and at in self._agreed):
            raise differing(self.files[at], sorted(kinds.values()))
        if not copies:
            return set()
        digest = self._agreed.setdefault(at, min(copies.values())).digest
        return {node for node in wanted & set(copies) if copies[node].digest == digest}

    def _missing(self, at: int, wanted: set[str], nodes: Sequence[Node]) -> Exception:
        file, names = self.files[at], ", ".join(sorted(set(map(name_of, nodes)))) or "none"
        if not self._has_begun and wanted and wanted <= set(self._found):
            return InputError(f"The file {file} does not exist on any of the nodes {names}.")
        if isinstance(file, NodePath):
            return SiteMissing(f"the site {file.host}", file.path, names)
        site = f"the site {self._agreed[at].host}" if at in self._agreed else "some other site"
        return SiteMissing(site, file, names)


@ray.remote(num_cpus=0)
def _copies(paths: Mapping[int, Path], most_bytes: int) -> dict[int, Copy]:
    found = {}
    for at, path in paths.items():
        with suppress(InputError, OSError):
            found[at] = StoredFiles(path).sample(most_bytes)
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

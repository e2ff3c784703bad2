"""The primary config that Hydra gets: the user's own, with what it leaves out put in front."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

from rayrbc.app import hydra_block, hydra_calls
from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.app.config import GROUPS, PIECES, merged
from rayrbc.app.overrides import Override
from rayrbc.core.errors import InputError

KEYS = "rayrbc-keys"  # the config that has every key with its default
WRITTEN_OUT = "_written_out_"  # the option that a config spells out in full, as a saved one does


class Primary:
    """An own config need not list the groups, and may say `algorithm: rcog` among its keys."""

    def __init__(self, catalog: Catalog, own: Config) -> None:
        nested = [key for key, held in catalog.defaults().items() if isinstance(held, dict)]
        headings = {*GROUPS, *nested, "hydra"}
        self.catalog = catalog
        self.own = {key: held for key, held in own.items() if key not in headings or held}
        self._alone = hydra_calls.Composed(self.own, {}, {})
        if not isinstance(self.own.get("hydra", {}), dict):
            raise InputError("`hydra` in a config is a heading, for keys such as hydra.run.dir.")
        if "defaults" in self.own:
            self._alone = hydra_calls.survey(catalog.folders, self.own, [])
            if not (self._alone.choices or hydra_block.changes(self._alone.hydra)):
                self.own = self._alone.config  # which only includes others

    def for_choices(self, choices: Sequence[Override]) -> tuple[Config, list[Override]]:
        """The primary config under which Hydra takes these options, and how to tell it them."""
        own, keys = copy.deepcopy(self.own), self.catalog.defaults()
        listed, declared = own.pop("defaults", []), self._declared(choices)
        choices = _one_for_each_group(choices, declared)
        ahead: list[Any] = [KEYS]
        for group in GROUPS:
            choice = next((one for one in choices if one.key == group), None)
            name = own.pop(group) if isinstance(own.get(group), str) else None
            if choice and choice.prefix == "~":
                own.pop(group, None)
            if group in declared:
                listed += [{f"override {group}": name}] if name else []
            elif not (choice and choice.prefix == "+"):
                if group in PIECES:
                    name = name or self._set_apart(own, group, choice)
                else:  # so that an option's keys count for more
                    keys = merged(keys, {group: own.pop(group, {})})
                ahead.append({group: name})
        hydra_calls.store(KEYS, keys)
        last = [] if "_self_" in listed else ["_self_"]
        return {"defaults": [*ahead, *listed, *last], **own}, choices

    def holds(self, key: str) -> bool:
        return key in self._alone.config or key in self.catalog.defaults()

    def name_of(self, group: str, option: Any, choices: Sequence[Override]) -> str | None:
        """A piece is named after its option, unless the config's own list is all that chose it."""
        held = self.own.get(group)
        if not isinstance(option, str) or option == WRITTEN_OUT:
            return None
        if group in self._alone.choices and isinstance(held, dict) and TARGET in held:
            return None
        asked = isinstance(held, str) or any(one.key == group for one in choices)
        return option if asked or option != self._alone.choices.get(group) else None

    def _declared(self, choices: Sequence[Override]) -> set[str]:
        """The groups that the config lists, itself or through an option of the user's own."""
        if words := [one.word() for one in choices if one.key not in GROUPS]:
            with contextlib.suppress(InputError):  # it overrides a group that is not there yet
                return set(hydra_calls.survey(self.catalog.folders, self.own, words).choices)
        return set(self._alone.choices)

    def _set_apart(self, own: Config, group: str, choice: Override | None) -> str | None:
        """Make a whole piece an option, so that another replaces it and is not merged into it."""
        held, included = own.get(group), self._alone.config.get(group)
        if isinstance(held, dict) and held.keys() & {NAME, TARGET}:
            if choice and choice.value == held.get(NAME):
                return None
            hydra_calls.store(WRITTEN_OUT, own.pop(group), group)
            return WRITTEN_OUT
        if choice and isinstance(included, dict) and TARGET in included:
            raise InputError(
                f"An included config sets {group}.{TARGET}, which {group}={choice.value} cannot "
                f"replace. Make it an option: move it to a file in {group}/."
            )
        return None


def _one_for_each_group(choices: Sequence[Override], declared: set[str]) -> list[Override]:
    """Of rayrbc's groups the last choice counts, a needless `+` is dropped, and null deletes."""
    kept: dict[Any, Override] = {}
    for number, one in enumerate(choices):
        if one.key not in GROUPS or one.prefix == "~":
            kept[number] = one
        elif one.value is None:
            kept[one.key] = one._replace(prefix="~")
        else:
            appends = kept.get(one.key, one).prefix == "+" and one.key not in declared
            value = one.value if isinstance(one.value, list) else str(one.value)
            kept[one.key] = Override(one.key, value, "+" if appends else "")
    return list(kept.values())

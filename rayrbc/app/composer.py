"""From a command line to a run's config. Hydra decides what it means."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from rayrbc.app import hydra_block, hydra_calls
from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.app.config import PIECES, checked, refusal, unknown_key, with_defaults
from rayrbc.app.hydra_refusals import unsupported
from rayrbc.app.interpolation import resolved
from rayrbc.app.overrides import Override, as_typed, parse_sweep
from rayrbc.app.primary import Primary
from rayrbc.core.errors import InputError, check_choice


class Form(NamedTuple):
    """A composed config with blanks for the values, which all runs with the same keys share.

    Hydra takes a seventh of a second to compose, too long for each run of a large sweep.
    """

    config: Config
    hydra: Config
    pending: Collection[str]  # pieces whose keys are checked once the problem has named them


class Composer:
    """Composes on top of one config of the user's own, or of none."""

    def __init__(self, catalog: Catalog, own: Config | None = None) -> None:
        self.catalog, self._primary = catalog, Primary(catalog, own or {})
        self._forms: dict[tuple[str, ...], Form] = {}
        self._began = datetime.now()

    def compose(self, overrides: Sequence[Override], in_a_sweep: bool = False) -> Config:
        """The resolved config. An algorithm or sampling left to its default has no target yet."""
        form, values = self._form(overrides)
        config, typed = _filled(form.config, values), {one.key for one in overrides}
        about = {key: dict(form.hydra[key]) for key in ("job", "runtime")}
        kind = "sweep" if in_a_sweep else "run"
        if (folder := hydra_block.folder(form.hydra, kind)) and "output" not in typed:
            config["output"], about[kind] = folder, {"dir": folder}
            if not in_a_sweep:
                about["runtime"]["output_dir"] = folder
        words = [one.word(as_typed) for one in overrides if not one.key.startswith("hydra")]
        about["job"]["override_dirname"] = ",".join(sorted(words))
        del about["job"]["config_name"]  # which is that of our primary config, and not the user's
        return checked(self.catalog, resolved(config, about, self._began), typed)

    def launch(self, words: Sequence[str]) -> tuple[bool, list[str]]:
        """Whether hydra.mode asks for a sweep, and the words that hydra.sweeper.params adds."""
        early = hydra_block.swept_words(self._primary.own.get("hydra", {}))
        axes = parse_sweep([*early, *words], self.catalog)  # they may fill a group that is required
        block = self._form([axis[0] for axis in axes])[0].hydra
        return block["mode"] == "MULTIRUN", hydra_block.swept_words(block)

    def show(self, overrides: Sequence[Override], flags: list[str]) -> None:
        """Have Hydra print what its `flags` ask for."""
        form, _ = self._form(overrides)
        primary, words = self._for_hydra(*self._sorted(overrides), form.pending)
        hydra_calls.hand_over(self.catalog.folders, primary, [*words, *flags])

    def _sorted(self, overrides: Sequence[Override]) -> tuple[list[Override], list[Override]]:
        """Those that choose an option of a group, and those that set a value."""
        choices: list[Override] = []
        values: list[Override] = []
        has_arguments = any(one.key.startswith("metrics.") for one in overrides)
        for one in overrides:
            hydra_block.check_word(one.key, one.value)
            if one.key == "metrics" and isinstance(one.value, str) and has_arguments:
                one = one._replace(key=f"metrics.{TARGET}")
            chooses = self.catalog.is_group(one.key) and not isinstance(one.value, dict)
            (choices if chooses else values).append(one)
        return choices, values

    def _form(self, overrides: Sequence[Override]) -> tuple[Form, dict[str, Any]]:
        choices, values = self._sorted(overrides)
        by_blank: dict[str, Any] = {}

        def blanked(value: Any) -> Any:
            if isinstance(value, list):
                return [blanked(item) for item in value]
            if isinstance(value, dict):
                return {key: blanked(item) for key, item in value.items()}
            by_blank[blank := f"<value {len(by_blank)}>"] = value
            return blank

        # Hydra has to see its own values, and those that a `~key=value` compares.
        seen = {"hydra", *(one.key.partition(".")[0] for one in values if one.prefix == "~")}
        values = [
            one if one.key.partition(".")[0] in seen else one._replace(value=blanked(one.value))
            for one in values
        ]
        key = tuple(one.word() for one in (*choices, *values))
        if key not in self._forms:
            pending = set(PIECES) - {one.key for one in choices if one.value is not None}
            self._forms[key] = self._new_form(choices, values, pending)
        return self._forms[key], by_blank

    def _new_form(self, choices: list[Override], values: list[Override], pending: set[str]) -> Form:
        primary, words = self._for_hydra(choices, values, pending)
        try:
            config, block, options = hydra_calls.compose(self.catalog.folders, primary, words)
        except InputError as error:
            raise self._explained(error, choices, values) from error
        config = with_defaults(self.catalog, config | self._named_like_folders(values))
        named = {group for group in pending if TARGET in config[group]}
        named -= {one.key.removesuffix(f".{TARGET}") for one in values}  # and not by a value
        if named & {one.key.partition(".")[0] for one in values if not one.prefix}:
            return self._new_form(choices, values, pending - named)
        for group in PIECES:
            name = self._primary.name_of(group, options.get(group), choices)
            if name and TARGET in config[group]:
                config[group][NAME] = name
        if self.catalog.own_folders or any(word.lstrip("+~")[:5] == "hydra" for word in words):
            hydra_block.check(block)
        return Form(config, block, pending)

    def _for_hydra(
        self, choices: list[Override], values: list[Override], pending: Collection[str]
    ) -> tuple[Config, list[str]]:
        primary, told = self._primary.for_choices(choices)
        apart, added = self._named_like_folders(values), _added(values)
        for one in values:
            may_be_new = one.key in added or one.key.partition(".")[0] in pending
            may_be_new |= one.key.startswith("metrics.")  # the function's own arguments
            may_be_new |= one.key.startswith("engine.delays.")  # the engine checks those
            if one.key not in apart:
                told.append(one._replace(prefix="++") if may_be_new and one.prefix != "~" else one)
        return primary | apart, [one.word() for one in told]

    def _named_like_folders(self, values: list[Override]) -> Config:
        """Values that are kept from Hydra, which would take `output` or `data` for a group."""
        found = {
            key: None if prefix == "~" else value
            for key, value, prefix in values
            if self.catalog.has_folder(key) and not isinstance(value, dict)
        }
        for key in found.keys() - _added(values):
            if not self._primary.holds(key):
                raise unknown_key(key, self.catalog.defaults())
        return found

    def _explained(
        self, error: InputError, choices: list[Override], values: list[Override]
    ) -> InputError:
        """Hydra's refusal, or one that offers the nearest name."""
        for key, name, prefix in choices:
            group = key.partition("@")[0]
            known = self.catalog.files(group)
            if (
                known
                and prefix != "~"
                and not isinstance(name, list | None)
                and "/" not in str(name)
            ):
                check_choice(group, str(name), known)
        if not (isinstance(error, hydra_calls.UnknownKey) and values):
            return error
        key = next((k for k, _, _ in values if f"{k}.".startswith(f"{error.key}.")), error.key)
        if key.startswith("hydra."):
            return unsupported(key)
        return refusal(self.catalog, self._new_form(choices, [], set()).config, key)


def _added(values: list[Override]) -> set[str]:
    return {one.key for one in values if one.prefix.startswith("+")}


def _filled(config: Any, values: dict[str, Any]) -> Any:
    if isinstance(config, dict):
        return {key: _filled(item, values) for key, item in config.items()}
    if isinstance(config, list):
        return [_filled(item, values) for item in config]
    return values.get(config, config) if isinstance(config, str) else config

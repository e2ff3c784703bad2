"""From a command line to a run's config. Hydra decides what it means."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from rayrbc.app import hydra_block, hydra_calls
from rayrbc.app.catalog import NAME, TARGET, Catalog, Config
from rayrbc.app.config import PIECES, checked, refusal, with_defaults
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
    asked_of_hydra: Config
    pending: Collection[str]  # pieces whose keys are checked once the problem has named them


class Composer:
    """Composes on top of one config of the user's own, or of none."""

    def __init__(self, catalog: Catalog, own: Config | None = None) -> None:
        self.catalog, self._primary = catalog, Primary(catalog, own or {})
        self._forms: dict[tuple[str, ...], Form] = {}

    def compose(self, overrides: Sequence[Override], in_a_sweep: bool = False) -> Config:
        """The resolved config. An algorithm or sampling left to its default has no target yet."""
        form, values = self._form(overrides)
        config, typed = _filled(form.config, values), {one.key for one in overrides}
        folder = form.asked_of_hydra.get("sweep.dir" if in_a_sweep else "run.dir")
        if folder and "output" not in typed:
            config["output"] = folder
        words = [one.word(as_typed) for one in overrides if not one.key.startswith("hydra")]
        job = form.hydra["job"] | {"override_dirname": ",".join(sorted(words))}
        del job["config_name"]  # which is that of our primary config, and not the user's
        about_hydra = {"job": job, "runtime": form.hydra["runtime"]}
        return checked(self.catalog, resolved(config, about_hydra), typed)

    def launch(self, words: Sequence[str]) -> tuple[bool, list[str]]:
        """Whether hydra.mode asks for a sweep, and the words that hydra.sweeper.params adds."""
        own = self._primary.own.get("hydra", {}).get("sweeper") or {}
        early = [f"{key}={value}" for key, value in (own.get("params") or {}).items()]
        axes = parse_sweep([*early, *words], self.catalog)  # they may fill a group that is required
        block = self._form([axis[0] for axis in axes])[0].hydra
        params = block["sweeper"].get("params") or {}
        return block["mode"] == "MULTIRUN", [f"{key}={value}" for key, value in params.items()]

    def show(self, overrides: Sequence[Override], flags: list[str]) -> None:
        """Have Hydra print what its `flags` ask for."""
        form, _ = self._form(overrides)
        primary, words = self._for_hydra(*self._sorted(overrides), form.pending)
        hydra_calls.hand_over(self.catalog.folders, primary, [*words, *flags])

    def _sorted(self, overrides: Sequence[Override]) -> tuple[list[Override], list[Override]]:
        """Those that choose an option of a group, and those that set a value."""
        choices: list[Override] = []
        values: list[Override] = []
        for one in overrides:
            hydra_block.check_word(one.key)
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

        values = [
            one
            if one.prefix == "~" or one.key.partition(".")[0] == "hydra"
            else one._replace(value=blanked(one.value))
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
        config = with_defaults(self.catalog, config)
        named = {group for group in pending if TARGET in config[group]}
        named -= {one.key.removesuffix(f".{TARGET}") for one in values}  # and not by a value
        if named & {one.key.partition(".")[0] for one in values if not one.prefix}:
            return self._new_form(choices, values, pending - named)
        for group in PIECES:
            name = self._primary.name_of(group, options.get(group), choices)
            if name and TARGET in config[group]:
                config[group][NAME] = name
        touched = self.catalog.own_folders or any(
            word.lstrip("+~")[:5] == "hydra" for word in words
        )
        return Form(config, block, hydra_block.honoured(block) if touched else {}, pending)

    def _for_hydra(
        self, choices: list[Override], values: list[Override], pending: Collection[str]
    ) -> tuple[Config, list[str]]:
        primary, told = self._primary.for_choices(choices)
        for one in values:
            may_be_new = one.prefix == "+" or one.key.partition(".")[0] in pending
            if self.catalog.has_folder(one.key) and not isinstance(one.value, dict):
                primary[one.key] = one.value  # or Hydra would take `output` for that group
            else:
                told.append(one._replace(prefix="++") if may_be_new and one.prefix != "~" else one)
        return primary, [one.word() for one in told]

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
            return hydra_block.unsupported(key)
        return refusal(self.catalog, self._new_form(choices, [], set()).config, key)


def _filled(config: Any, values: dict[str, Any]) -> Any:
    if isinstance(config, dict):
        return {key: _filled(item, values) for key, item in config.items()}
    if isinstance(config, list):
        return [_filled(item, values) for item in config]
    return values.get(config, config) if isinstance(config, str) else config

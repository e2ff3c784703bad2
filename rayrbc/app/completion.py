"""`rayrbc -sc ...`: Hydra's shell completion, for the folders that the typed line names."""

import os
import re
from collections.abc import Sequence

from rayrbc.app import hydra_calls
from rayrbc.app.arguments import command_parser, own_config
from rayrbc.app.catalog import Catalog
from rayrbc.app.primary import Primary
from rayrbc.core.errors import InputError


def complete(words: Sequence[str]) -> int:
    if len(words) != 1 or not re.fullmatch(r"(install|uninstall|query)=(bash|zsh|fish)", words[0]):
        raise InputError("--shell-completion takes install=SHELL, for bash, zsh or fish.")
    is_query = words[0].startswith("query")
    line = os.environ.get("COMP_LINE", "") if is_query else ""
    *finished, begun = re.split(r"\s+", line)
    if begun.startswith("-"):
        return 0
    try:
        options = command_parser().parse_intermixed_args(finished[1:])
        catalog = Catalog(options.config_dir)
        primary, _ = Primary(catalog, own_config(options, catalog)).for_choices([])
    except InputError:  # a line that is half typed gets no offers, and no message either
        return 0
    # Only the options decide which keys there are, and Hydra alone would refuse some other words.
    keys = {word: word.lstrip("+~").partition("=")[0] for word in options.words}
    chosen = [word for word, key in keys.items() if catalog.is_group(key) and key != "experiment"]
    os.environ["COMP_LINE"] = " ".join(["rayrbc", *chosen, begun])
    hydra_calls.hand_over(catalog.folders, primary, ["--shell-completion", *words])
    return 0

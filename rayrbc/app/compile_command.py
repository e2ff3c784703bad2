"""`rayrbc compile`: filling the cache of compiled code, and saying where it is."""

import logging
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from rayrbc.app import console, exits
from rayrbc.core.errors import InputError
from rayrbc.linalg import code_cache
from rayrbc.linalg.compile_choice import always_use_numba
from rayrbc.run import precompile

log = logging.getLogger("rayrbc")

PACKAGE = Path(__file__).parents[1]


def fill_cache(words: Sequence[str]) -> int:
    if words:
        raise InputError("`rayrbc compile` takes no settings. NUMBA_CACHE_DIR names its folder.")
    began, level = time.monotonic(), log.level
    processor = code_cache.target_processor()
    console.say(f"Compiling for the processor {processor}. This may take a few minutes.")
    always_use_numba()  # small runs would otherwise do without it
    log.setLevel(logging.ERROR)  # the runs are cut short, and would warn of that
    try:
        _take_steps()
    finally:
        log.setLevel(level)
    found = [(one, types) for one in code_cache.functions for types in one.signatures]
    folders = [folder for one in found if (folder := code_cache.folder_with(*one))]
    if not folders or len(folders) < len(found):
        console.complain(
            "The compiled code could not be stored. Set NUMBA_CACHE_DIR to a folder that "
            "you can write to, on a disk with room."
        )
        return exits.FAILURE
    new = sum(len(one.stats.cache_misses) for one in code_cache.functions)
    console.say(f"Status:  {new} functions compiled in {time.monotonic() - began:.0f} s")
    for root in sorted({PACKAGE if one.is_relative_to(PACKAGE) else one.parent for one in folders}):
        console.say(f"Cache:   below {root}")
    return exits.SUCCESS


def _take_steps() -> None:
    steps, last = list(precompile.steps()), None
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed}  {desc}"
    with tqdm(steps, bar_format=layout, leave=False, disable=not sys.stderr.isatty()) as bar:
        for at, (title, step) in enumerate(bar):
            if not bar.disable:
                bar.set_description_str(title)
            elif title != last:
                console.say(f"{at / len(steps):4.0%}  {title}")
            last = title
            step()

"""On the cluster: run rayrbc, then print its results into the job's log for collect.py."""

import base64
import contextlib
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from omegaconf import OmegaConf

from rayrbc.app.main import main as rayrbc
from rayrbc.app.mirror import mirrored
from rayrbc.app.paths import place_of
from rayrbc.app.tracking.uri import SQLITE, is_a_uri
from rayrbc.core.errors import InputError
from rayrbc.core.locations import is_uri

MARK = "rayrbc-results"
BYTES_PER_LINE = 12_000
FOLDER_KEYS = ("output", "hydra.run.dir", "hydra.sweep.dir")  # keep the results on the cluster


def main(arguments: list[str]) -> int:
    pairs = (argument.lstrip("+").partition("=") for argument in arguments)
    given = {key: value for key, sign, value in pairs if sign}
    folders = [given[key] for key in FOLDER_KEYS if key in given]
    if not folders and is_uri(unquoted(given.get("resume", ""))):
        folders = [given["resume"]]
    stores = [given["tracking.uri"].removeprefix(SQLITE)] if "tracking.uri" in given else []
    for path in filter(is_relative, folders + stores):
        print(
            f"A job's working folder is temporary, so {path} has to be absolute.", file=sys.stderr
        )
        return 2
    scratch = Path(tempfile.mkdtemp(prefix="rayrbc-job-"))
    store = os.environ.get("MLFLOW_TRACKING_URI", scratch / "mlflow.db")
    own = {"tracking.uri": given.get("tracking.uri", store)}
    if len(folders) == 1:  # or a sweep would pass hydra.run.dir over, and a run hydra.sweep.dir
        own["output"] = folders[0]
    if not folders:
        own["output"] = run = scratch / "run"
        print(f"Until the job ends, its results are on the head node in {run}", flush=True)
        if Path(given.get("resume", run)).is_dir():
            own["resume"] = shutil.copytree(given["resume"], run)
    others = [argument for argument in arguments if argument.partition("=")[0] not in own]
    code = rayrbc([*others, *(f"{key}={value}" for key, value in own.items())])
    for folder in folders or [scratch / "run"]:
        with (
            contextlib.suppress(InputError),  # the run has said so already
            mirrored(place_of(unquoted(str(folder))), ["config.yaml"]) as mirror,
        ):
            forget_store(mirror.path, str(scratch))
    print_folder(scratch)
    print(MARK, "end", code, scratch, flush=True)
    shutil.rmtree(scratch)
    return code


def unquoted(place: str) -> str:
    return place.strip("'\"")


def is_relative(place: str) -> bool:
    place = unquoted(place)
    return not (place.startswith(("/", "~", "${oc.env:")) or is_a_uri(place))


def forget_store(folder: Path, scratch: str) -> None:
    """The job's store will be gone, so a repeated or resumed run has to use the default one."""
    for file in (*folder.glob("config.yaml"), *folder.glob("*/config.yaml")):
        if os.fsencode(scratch) in file.read_bytes():
            config = OmegaConf.load(file)
            config.tracking.uri = None
            OmegaConf.save(config, file)


def print_folder(folder: Path) -> None:
    with tempfile.TemporaryFile() as packed:
        with tarfile.open(fileobj=packed, mode="w:gz", compresslevel=1) as archive:
            archive.add(folder, arcname=".")
        packed.seek(0)
        while piece := packed.read(BYTES_PER_LINE):
            # One write a line, so that what workers print cannot land inside it.
            sys.stdout.write(f"{MARK} data {base64.b64encode(piece).decode()}\n")
            sys.stdout.flush()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""On your machine: show the job's log from standard input, and keep the results that it holds."""

import base64
import gzip
import os
import shutil
import sys
import tarfile
import tempfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from entrypoint import MARK
from omegaconf import OmegaConf

from rayrbc.app.folder import RunFolder
from rayrbc.app.tracking.records import KEY, PARENT, Ending, Entry, StoredRun
from rayrbc.app.tracking.uri import QUIET_MLFLOW, absolute_uri

AGAIN = "If the job ran, fetch them with: ray job logs ID | python jobs/collect.py"


def main() -> int | str:
    """The job's exit code, or what kept its results from arriving."""
    with tempfile.TemporaryFile() as packed, tempfile.TemporaryDirectory() as unpacked:
        arrived = Path(unpacked)
        try:
            code, remote = follow(sys.stdin.buffer, packed)
            unpack(packed, arrived)
        except (EOFError, OSError, ValueError, tarfile.TarError, zlib.error) as error:
            return f"The results did not arrive: {error}. {AGAIN}"
        folder = None
        if (arrived / "run").is_dir():
            folder = RunFolder.dated("job").path
            shutil.copytree(arrived / "run", folder, dirs_exist_ok=True)
            forget_store(folder, remote)
            print(f"Results on this machine: {folder}")
        if (arrived / "mlflow.db").exists():
            copy_runs(arrived, f"{remote}/run", str(folder or ""))
            print("The runs are in your MLflow store; browse it with `rayrbc ui`.")
    return code


def follow(log: Iterable[bytes], packed: IO[bytes]) -> tuple[int, str]:
    """Move the archive to `packed`, and give the job's exit code and its folder on the cluster."""
    ending = None
    for line in log:
        text, mark, payload = line.decode(errors="replace").partition(f"{MARK} ")
        print(text, end="", flush=True)
        kind, _, content = payload.strip().partition(" ")
        if kind == "data":
            packed.write(base64.b64decode(content))
        elif mark and kind == "end":
            code, remote = content.split(" ", 1)
            ending = int(code), remote
    if ending is None:
        raise EOFError("the log ends before them")
    return ending


def unpack(packed: IO[bytes], folder: Path) -> None:
    packed.seek(0)
    with gzip.open(packed) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        archive.extractall(folder, filter="data")
        stream.read()  # the checksum is at the end


def forget_store(folder: Path, remote: str) -> None:
    """The job's store is gone, so a repeated or resumed run has to use the default one."""
    for file in folder.rglob("config.yaml"):
        config = OmegaConf.load(file)
        if remote in str(config.tracking.uri):
            config.tracking.uri = None
            OmegaConf.save(config, file)


def copy_runs(arrived: Path, remote_folder: str, folder: str) -> None:
    """Log the job's runs to this machine's store. Doing so twice adds nothing."""
    os.environ.update(QUIET_MLFLOW)
    from rayrbc.app.tracking.store import Store

    theirs, ours = Store(absolute_uri(arrived / "mlflow.db")), Store(absolute_uri(None))

    def entry_of(experiment: str, run: StoredRun, parent: Entry | None) -> Entry:
        info = theirs.client.get_run(run.id).info
        started = info.start_time / 1000
        return Entry(experiment, run.tags[KEY], info.run_name, started, run.params, parent=parent)

    for experiment in theirs.experiments():
        runs = {run.id: run for run in theirs.runs(experiment)}
        # Logging a run opens its parent, so parents are ended last.
        for run in sorted(runs.values(), key=lambda run: PARENT not in run.tags):
            tags = run.tags | {"folder": run.tags["folder"].replace(remote_folder, folder)}
            parent = runs.get(tags.pop(PARENT, ""))
            entry = entry_of(experiment, run, parent and entry_of(experiment, parent, None))
            history = theirs.history(run.id, run.columns)
            rows = [
                dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)
            ]
            info = theirs.client.get_run(run.id).info
            ended = (info.end_time or info.start_time) / 1000
            files = list((arrived / "mlartifacts" / run.id / "artifacts").glob("*"))
            ours.update(entry, rows, Ending(info.status, ended, tags, files=files))


if __name__ == "__main__":
    sys.exit(main())

"""On your machine: show the job's log from standard input, and keep the results that it holds."""

import base64
import collections
import gzip
import json
import os
import shutil
import sys
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from entrypoint import MARK

from rayrbc.app.exits import describe
from rayrbc.app.folder import RunFolder
from rayrbc.app.tracking.records import KEY, PARENT, DataSet, Ending, Entry, StoredRun
from rayrbc.app.tracking.tracker import QUICK_TO_GIVE_UP
from rayrbc.app.tracking.uri import QUIET_MLFLOW, absolute_uri, without_password, writable_store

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
            print(f"Results on this machine: {folder}")
        if (arrived / "mlflow.db").exists():
            try:
                copy_runs(arrived, f"{remote}/run", str(folder or ""))
            except Exception as error:  # the store may be any that MLflow knows
                cause = without_password(describe(error)).rstrip(".")
                return f"The runs were not logged: {cause}. {AGAIN}"
            print("The runs are in your MLflow store; browse it with `rayrbc ui`.")
    return code


def follow(log: Iterator[bytes], packed: IO[bytes]) -> tuple[int, str]:
    """Move the archive to `packed`, and give the job's exit code and its folder on the cluster."""
    for line in log:
        text, mark, payload = line.decode(errors="replace").partition(f"{MARK} ")
        print(text, end="", flush=True)
        kind, _, content = payload.strip().partition(" ")
        if kind == "data":
            packed.write(base64.b64decode(content))
        elif mark and kind == "end":
            code, remote = content.split(" ", 1)
            collections.deque(log, maxlen=0)  # after a failure, Ray prints the log's tail again
            return int(code), remote
    raise EOFError("the log ends before them")


def unpack(packed: IO[bytes], folder: Path) -> None:
    packed.seek(0)
    with gzip.open(packed) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        archive.extractall(folder, filter="data")
        stream.read()  # the checksum is at the end


def copy_runs(arrived: Path, remote_folder: str, folder: str) -> None:
    """Log the job's runs to this machine's store. Doing so twice adds nothing."""
    os.environ.update(QUICK_TO_GIVE_UP | os.environ | QUIET_MLFLOW)
    from rayrbc.app.tracking.store import Store

    theirs, ours = Store(absolute_uri(arrived / "mlflow.db")), Store(writable_store(None))

    def entry_of(experiment: str, run: StoredRun, parent: Entry | None) -> Entry:
        whole = theirs.client.get_run(run.id)
        name, started = whole.info.run_name, whole.info.start_time / 1000
        inputs = [one.dataset for one in whole.inputs.dataset_inputs]
        data = [DataSet(one.name, one.digest, json.loads(one.source).get("uri")) for one in inputs]
        return Entry(experiment, run.tags[KEY], name, started, run.params, {}, parent, data)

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
            if remark := ours.update(entry, rows, Ending(info.status, ended, tags, files=files)):
                print(remark)


if __name__ == "__main__":
    sys.exit(main())

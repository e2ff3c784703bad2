"""On the cluster: run rayrbc, then print its results into the job's log for collect.py."""

import base64
import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

from rayrbc.app.main import main as rayrbc

MARK = "rayrbc-results"
BYTES_PER_LINE = 12_000


def main(arguments: list[str]) -> int:
    given = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    if "output" in given:
        print("Leave `output` out: a job's folder comes back to outputs/.", file=sys.stderr)
        return 2
    scratch = Path(tempfile.mkdtemp(prefix="rayrbc-job-"))
    run = scratch / "run"
    print(f"Until the job ends, its results are on the head node in {run}", flush=True)
    store = os.environ.get("MLFLOW_TRACKING_URI", scratch / "mlflow.db")
    own = {"output": run, "tracking.uri": given.get("tracking.uri", store)}
    if Path(given.get("resume", run)).is_dir():
        own["resume"] = shutil.copytree(given["resume"], run)
    others = [argument for argument in arguments if argument.partition("=")[0] not in own]
    code = rayrbc([*others, *(f"{key}={value}" for key, value in own.items())])
    print_folder(scratch)
    print(MARK, "end", code, scratch, flush=True)
    shutil.rmtree(scratch)
    return code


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

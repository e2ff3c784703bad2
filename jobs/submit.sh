#!/bin/sh
# Run `rayrbc ARGUMENTS` as a Ray job, and bring its results back.
set -eu
jobs=$(cd "$(dirname "$0")" && pwd)
PATH="$jobs/../.venv/bin:$PATH"

ray job submit --address "${RAY_API_SERVER_ADDRESS:-http://127.0.0.1:8265}" \
    --working-dir "$jobs" -- python entrypoint.py "$@" | python "$jobs/collect.py"

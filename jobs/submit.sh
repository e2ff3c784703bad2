#!/bin/sh
# Run `rayrbc ARGUMENTS` as a Ray job, and bring its results back.
set -eu
jobs=$(cd "$(dirname "$0")" && pwd)
PATH="$jobs/../.venv/bin:$PATH"

# Ray's server takes 100 MiB, and answers more with a traceback. Ignore files may leave some out.
limit=104857600
bytes=$(find -L "$jobs" -type f -exec cat {} + 2>/dev/null | head -c $limit | wc -c)
if [ "$bytes" -ge $limit ] && [ ! -e "$jobs/.gitignore" ] && [ ! -e "$jobs/.rayignore" ]; then
    echo "error: $jobs holds over 100 MiB, more than Ray uploads with a job." \
        "Copy large data to the head node, and name it by its absolute path." >&2
    exit 2
fi

set -- python entrypoint.py "$@"
if [ -n "${MLFLOW_EXPERIMENT_NAME:-}" ]; then
    set -- env "MLFLOW_EXPERIMENT_NAME=$MLFLOW_EXPERIMENT_NAME" "$@"
fi
ray job submit --address "${RAY_API_SERVER_ADDRESS:-http://127.0.0.1:8265}" \
    --working-dir "$jobs" -- "$@" | python "$jobs/collect.py"

#!/bin/sh
# A large generated game. Each worker makes its own shard; the wait lets the cluster grow.
exec "$(dirname "$0")/submit.sh" problem=minimax problem.dimension=20000 sampling=nice \
    engine=ray engine.workers=8 engine.wait_seconds=900 "$@"

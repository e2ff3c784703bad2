#!/bin/sh
# The game on GPUs. In cluster.yaml, raise the max_workers of gpu_worker first.
exec "$(dirname "$0")/minimax.sh" engine.device=cuda engine.workers=2 "$@"

#!/bin/sh
# Two algorithms and ten seeds, side by side.
exec "$(dirname "$0")/submit.sh" -m problem=minimax algorithm=rcog,arcog 'seed=range(10)' \
    stop.max_passes=1000 "$@"

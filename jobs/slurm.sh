#!/bin/bash
# Start Ray on the nodes of a Slurm job, and run rayrbc there. With rayrbc on your PATH:
#
#   srun rayrbc compile    # once, on a node of the kind that the job will get
#   sbatch jobs/slurm.sh problem=minimax problem.dimension=20000
#
# Results go below the folder where you submit. This script has not been launched under Slurm:
# it passes shellcheck, and has run as a job of one node.
#SBATCH --job-name=rayrbc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@120
set -eu

cpus=$SLURM_CPUS_PER_TASK
others=$((SLURM_JOB_NUM_NODES - 1))
port=$((20000 + SLURM_JOB_ID % 10000)) # jobs may share a node
scratch=$(mktemp -d /tmp/rayrbc.XXXXXX) # the paths of Ray's sockets have to be short
trap 'jobs -p | xargs kill 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

# Other users can reach these ports, so Ray admits only those who know this job's token.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_ADDRESS="$SLURMD_NODENAME:$port"
export PYTHONUSERBASE="${PYTHONUSERBASE:-$HOME/.local}"
export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$HOME/.cache}"
export CUPY_CACHE_DIR="${CUPY_CACHE_DIR:-$HOME/.cupy/kernel_cache}"
export CUDA_CACHE_PATH="${CUDA_CACHE_PATH:-$HOME/.nv/ComputeCache}"
node=(--block --num-cpus="$cpus" --min-worker-port=0 --max-worker-port=0)
node+=(--dashboard-agent-listen-port=0)

# Without this file in its home, the head asks cloud metadata addresses where it runs.
echo '{}' >"$scratch/ray_bootstrap_config.yaml"
touch "$scratch/head.log"
HOME=$scratch RAY_TMPDIR=$scratch PYTHONUNBUFFERED=1 ray start --head --port=$port \
    --ray-client-server-port=$((port + 10000)) --include-dashboard=false "${node[@]}" \
    >"$scratch/head.log" 2>&1 &
until grep -q "Ray runtime started" "$scratch/head.log"; do
    kill -0 $! 2>/dev/null || { cat "$scratch/head.log" >&2; exit 1; }
    sleep 1
done
if [ $others -gt 0 ]; then
    srun --nodes=$others --ntasks=$others --cpus-per-task="$cpus" --exclude="$SLURMD_NODENAME" \
        ray start --address="$RAY_ADDRESS" "${node[@]}" >/dev/null &
fi

# A sweep's runs take a CPU each. One run takes a worker on each node, with all its cores.
shape=(engine.workers="$SLURM_JOB_NUM_NODES" engine.threads="$cpus")
case " $* " in *" -m "* | *" --multirun "* | *" experiment="*) shape=() ;; esac
rayrbc engine.wait_seconds=300 "${shape[@]}" "$@" &
command=$!

# Two minutes before the time limit, the run saves a checkpoint, from which resume= goes on.
trap 'kill -TERM $command; wait $command; exit' TERM
wait $command

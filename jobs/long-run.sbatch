#!/bin/bash
# One run or scan on several nodes. It checkpoints before its time limit, and requeues itself until it is done.
#
#   sbatch jobs/long-run.sbatch OUTPUT.h5 MODEL [flags of mpimc run]
#   sbatch jobs/long-run.sbatch m128.h5 ising2d --size 128 --particles 1e7 --target-error 1e-5
#   sbatch jobs/long-run.sbatch FOLDER tfim --vary field=2.8:3.2:9 --vary size=8x8,12x12
#
# Submit it from a shell in which mpimc works. To start the ranks with srun in place of mpirun:
#
#   export MPIMC_LAUNCHER="srun -K --mpi=pmi2"
#
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --partition=YOUR_PARTITION
#SBATCH --job-name=mpimc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

(($# >= 2)) || { echo "usage: sbatch long-run.sbatch OUTPUT.h5 MODEL [flags of mpimc run]" >&2; exit 2; }
output=$1
shift
command=run
[[ " $*" != *" --vary"* ]] || command=scan
read -ra launcher <<<"${MPIMC_LAUNCHER:-mpirun -n $SLURM_NTASKS}"

# One key of the result file's summary, or a line for each point of a scan; nothing if there is no good file.
stored() {
    [[ ! -e $output ]] ||
        mpimc report --json -- "$output" 2>/dev/null | sed -nE "s/.*\"$1\": \"?([a-z0-9.]+).*/\1/p"
}

# Grows with every step that is saved, the pilot's too.
work() {
    stored iteration_seconds | grep -vx 0.0
}

# USR1 reaches only this shell. Launchers differ in what they do with it, and Intel's dies, so the ranks are
# told through a file. TERM means that Slurm is cancelling or preempting the job: it tells the ranks itself,
# and requeues the job itself if it should.
stop=$(realpath -m -- "$output").stop
cancelled=''
rm -f -- "$stop"
trap 'touch -- "$stop"' USR1
trap 'cancelled=yes' TERM

work_before=$(work)
# Told the time that is left, mpimc stops earlier than the signal if its iterations or checkpoints are slow.
walltime=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %L | grep -E '^[0-9:-]+$')

"${launcher[@]}" mpimc "$command" "$@" --output="$output" --resume ${walltime:+--walltime "$walltime"} &
ranks=$!
while kill -0 "$ranks" 2>/dev/null; do
    wait "$ranks" # ends early when a signal comes
done
wait "$ranks"
status=$?
trap '' USR1
rm -f -- "$stop"

# The file decides, because a launcher can return 0 after its ranks have died.
statuses=$(stored status)
if [[ -n $statuses && $statuses != *stopped* && $statuses != *pending* ]]; then
    exit "$status"
elif [[ -z $cancelled && $(work) != "$work_before" ]]; then
    echo "$output is not finished; requeueing job $SLURM_JOB_ID"
    scontrol requeue "$SLURM_JOB_ID"
else
    echo "not requeueing: the job was cancelled, or added nothing to $output" >&2
    exit $((status ? status : 1))
fi

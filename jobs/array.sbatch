#!/bin/bash
# A job array over job files, such as one for each size or coupling. The array's tasks share out the files,
# however many there are of each. A task that runs out of time requeues itself, and goes on where it was.
#
#   sbatch jobs/array.sbatch FOLDER_OR_FILE.toml ...
#   sbatch jobs/array.sbatch jobs/sizes
#   sbatch --array=2 jobs/array.sbatch jobs/sizes    # tries again the files that index 2 had
#
# Each job file names its own output. Submit from a shell in which mpimc works. To start the ranks with srun
# in place of mpirun:
#
#   export MPIMC_LAUNCHER="srun -K --mpi=pmi2"
#
#SBATCH --account=YOUR_ACCOUNT
#SBATCH --partition=YOUR_PARTITION
#SBATCH --job-name=mpimc-array
#SBATCH --array=0-3
#SBATCH --nodes=1
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
shopt -s nullglob

files=()
for given in "$@"; do
    if [[ -d $given ]]; then files+=("$given"/*.toml); else files+=("$given"); fi
done
((${#files[@]})) || { echo "no job files; usage: sbatch array.sbatch FOLDER_OR_FILE.toml ..." >&2; exit 2; }
read -ra launcher <<<"${MPIMC_LAUNCHER:-mpirun -n $SLURM_NTASKS}"

# A range of indices, such as 1-8 or 0-6:2, shares out all the files, and leaves a note of itself.
# A lone index or a list is a retry. It goes by that note, or else by the default array above.
note=.mpimc-array-$(realpath -m -- "${files[@]}" | cksum | cut -d ' ' -f 1)
lowest=$SLURM_ARRAY_TASK_MIN step=${SLURM_ARRAY_TASK_STEP:-1}
span=$((SLURM_ARRAY_TASK_MAX - lowest))
tasks=${SLURM_ARRAY_TASK_COUNT:-$((span / step + 1))}
if ((tasks > 1 && span == (tasks - 1) * step)); then
    echo "$lowest $step $tasks" >"$note.$SLURM_ARRAY_TASK_ID" && mv -f "$note.$SLURM_ARRAY_TASK_ID" "$note"
else
    read -r lowest step tasks < <(cat "$note" 2>/dev/null || echo 0 1 4)
fi
array=$lowest-$((lowest + (tasks - 1) * step)):$step
task=$(((SLURM_ARRAY_TASK_ID - lowest) / step))
if ((task < 0 || task >= tasks || lowest + task * step != SLURM_ARRAY_TASK_ID)); then
    echo "index $SLURM_ARRAY_TASK_ID is no retry of the array $array; give a range, such as 0-6:2" >&2
    exit 2
fi
echo "index $SLURM_ARRAY_TASK_ID of the array $array takes share $((task + 1)) of $tasks of ${#files[@]} job files"

requeue() {
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    exit
}

# A run stops itself by --walltime. The signal says that it is too late to start another.
failed=0 late=''
trap 'late=yes' USR1
for ((index = task; index < ${#files[@]}; index += tasks)); do
    [[ -z $late ]] || requeue
    file=${files[index]}
    echo "$file"
    walltime=$(squeue --noheader --jobs "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" --format %L | grep -E '^[0-9:-]+$')
    summary=$("${launcher[@]}" mpimc run "$file" --resume --json ${walltime:+--walltime "$walltime"})
    echo "$summary"
    # mpimc prints its summary once the result is on disk. A launcher can return 0 after its ranks have died.
    case $summary in
        *'"status": "complete"'*) ;;
        *'"status": "stopped"'*) requeue ;;
        *) failed=1 ;;
    esac
done
exit "$failed"

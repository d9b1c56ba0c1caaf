#!/usr/bin/env bash
# Starts a one-node SLURM on the loopback address. It replaces /etc/slurm/slurm.conf, so run it as
# root on a throwaway Debian machine:  examples/one_node_slurm.sh start | trial | stop
set -euo pipefail
PYTHON=${PYTHON:-python}

start() {
    command -v slurmctld >/dev/null || { apt-get update && apt-get install -y slurm-wlm munge; }
    mkdir -p /var/spool/slurmctld /var/spool/slurmd /run/munge
    chown munge: /run/munge
    cat >/etc/slurm/slurm.conf <<CONF
ClusterName=one
SlurmctldHost=$(hostname -s)(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
StateSaveLocation=/var/spool/slurmctld
SlurmdSpoolDir=/var/spool/slurmd
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
AuthInfo=cred_expire=10
ReturnToService=2
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=$(getconf _NPROCESSORS_ONLN) RealMemory=4096
PartitionName=main Nodes=ALL Default=YES
CONF
    pgrep -x munged >/dev/null || runuser -u munge munged
    pgrep -x slurmctld >/dev/null || slurmctld -c
    pgrep -x slurmd >/dev/null || slurmd
    timeout 60 sh -c 'until sinfo -h -o %t | grep -q idle; do sleep 1; done'
    sinfo
}

# Requeues a running job, as pre-emption does, and compares its weights with an undisturbed run's.
trial() {
    local folder sweep run=(-m dynlearn.train trainer.max_steps=2000 evaluation=none logger=none)
    folder=$(mktemp -d)
    "$PYTHON" "${run[@]}" -m hydra/launcher=submitit_slurm "hydra.sweep.dir=$folder/sweep" &
    sweep=$!
    timeout 300 sh -c "until ls $folder/sweep/*/checkpoints/last.ckpt 2>/dev/null; do sleep 1; done"
    sleep 3
    scancel --signal=USR2 "$(squeue -h -o %i)"
    wait $sweep
    grep -rh -e starting -e resuming "$folder/sweep/.submitit" --include='*.out'
    "$PYTHON" "${run[@]}" "hydra.run.dir=$folder/alone"
    cmp "$folder"/sweep/*/model.safetensors "$folder/alone/model.safetensors"
    echo "The requeued job has the weights of the undisturbed one."
}

case "${1:-start}" in
    start) start ;;
    trial) start && trial ;;
    stop) scontrol shutdown && pkill -x munged ;;
    *) echo "Use start, trial or stop." >&2 && exit 2 ;;
esac

"""The Slurm launcher, against stand-ins for sbatch, srun, sacct and scontrol."""

import os
from pathlib import Path

import pandas as pd
import pytest

pytest.importorskip("submitit")

# sbatch runs one job in the background, and again whenever it has been requeued.
COMMANDS = {
    "sbatch": """
        cp "$1" submitted.sh
        export SLURM_JOB_ID=7 SLURM_NTASKS=1 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0
        echo RUNNING >state
        touch queued
        (while rm queued; do bash submitted.sh; done; echo COMPLETED >state) >slurm.log 2>&1 &
        echo Submitted batch job 7
    """,
    "srun": """
        while [ "${1#--}" != "$1" ]; do [ "$1" = --unbuffered ] || shift; shift; done
        exec "$@"
    """,
    "sacct": 'echo "JobID|State|NodeList"; echo "7|$(cat state)|node"',
    "scontrol": '[ "$1 $2" = "requeue 7" ] && touch queued requeued',
}
PREEMPTED = """
import os, signal, threading
calls = []
def f(atoms, weights):
    calls.append(1)
    if len(calls) == 10 and not os.path.exists("requeued"):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGUSR2)).start()
        os.kill(os.getpid(), signal.SIGTERM)
    return float(weights @ (atoms[:, 0] - 0.3) ** 2)
"""


def test_a_preempted_job_is_requeued_and_every_launcher_setting_reaches_sbatch(cli, monkeypatch):
    Path("bin").mkdir()
    for name, script in COMMANDS.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    Path("model.py").write_text(PREEMPTED)
    words = ["problem=custom", "problem.objective=model.py:f", "problem.bounds=[0,1]"]
    words += ["hydra/launcher=slurm", "hydra.launcher.name=myjob", "hydra.launcher.partition=short"]
    words += ["+hydra.launcher.additional_parameters.qos=low", "hydra.sweep.dir=sweep"]
    cli("run", "-m", *words, "stop.iterations=1", "plots=false")
    script = Path("submitted.sh").read_text()
    for flag in ("job-name=myjob", "partition=short", "qos=low", "mem=4GB", "time=720"):
        assert f"#SBATCH --{flag}\n" in script
    log = Path("sweep/0/run.log").read_text()
    assert Path("requeued").exists() and "Ended: interrupted" in log and log.count("Running") == 2
    assert pd.read_csv("sweep/results.csv")["status"][0] in ("budget", "converged")

import getpass
import json
import os
import socket
import subprocess
import sys
import time

import pytest

from tests.conftest import program
from tests.studies import results

OPTIONS = "--contrast", "it's=a - 'b'", "--smooth-fwhm", "10"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "Slurm did not get there in time"
        time.sleep(0.5)


@pytest.fixture
def slurm(tmp_path_factory):
    """A one-node cluster on loopback. Calling the value runs a command against it."""
    daemons, folder = [program("slurmctld"), program("slurmd")], tmp_path_factory.mktemp("slurm")
    user, host = getpass.getuser(), socket.gethostname().split(".")[0]
    settings = {
        "ClusterName": "test", "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(), "SlurmdPort": free_port(),
        "SlurmUser": user, "SlurmdUser": user, "AuthType": "auth/none", "CredType": "cred/none",
        "ProctrackType": "proctrack/linuxproc", "TaskPlugin": "task/none", "MpiDefault": "none",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny", "SelectType": "select/cons_tres",
        "SlurmdParameters": "config_overrides", "ReturnToService": 2,
        "StateSaveLocation": folder, "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid", "SlurmdPidFile": folder / "node.pid",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2",
        "PartitionName": "all Nodes=ALL Default=YES",
    }  # fmt: skip
    (folder / "slurm.conf").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}

    def run(*words):
        return subprocess.run(words, env=environment, capture_output=True, text=True, timeout=60)

    with (folder / "daemons.log").open("w") as log:
        started = [
            subprocess.Popen([d, "-D"], env=environment, stdout=log, stderr=log) for d in daemons
        ]
    try:
        wait_until(lambda: "idle\n" in run("sinfo", "--noheader", "--format=%T").stdout, 90)
        yield run
    finally:
        for daemon in started:
            daemon.terminate()
            daemon.wait()


def test_the_array_and_the_group_job_give_the_serial_result(study, slurm, tmp_path):
    study.add_people(3).succeed("participant", *OPTIONS, "--write-slurm", tmp_path / "my job.sh")
    assert not study.out.exists()
    submitted = slurm("bash", tmp_path / "my job.sh", "--time=10")
    assert submitted.returncode == 0, submitted.stderr
    for level in ("participant", "group"):
        study.succeed(level, *OPTIONS, out=tmp_path / "serial")
    wait_until(lambda: slurm("squeue", "--noheader").stdout == "", 300)
    assert len(list(study.out.glob("logs/slurm-*.out"))) == 4
    assert results(study.out) == results(tmp_path / "serial")


def test_a_container_gets_its_binds_and_its_arguments_whole(study, tmp_path):
    script, work = tmp_path / "job.sh", tmp_path / "$(work) dir"
    options = "--write-slurm", script, "--container", tmp_path / "an image.sif", "--work-dir", work
    study.add_people(2).succeed("participant", *OPTIONS, *options)
    apptainer = tmp_path / "apptainer"
    apptainer.write_text(f"#!{sys.executable}\nimport json, sys; print(json.dumps(sys.argv[1:]))")
    apptainer.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.defpath}", "SLURM_ARRAY_TASK_ID": "1"}
    words = json.loads(subprocess.check_output([script, "--participant-job", "0"], env=environment))

    start = words.index("bids-surfmap")
    assert (words[0], words[start - 1]) == ("exec", str(tmp_path / "an image.sif"))
    binds = {f"{study.raw}:{study.raw}:ro", f"{study.out}:{study.out}", f"{work}:{work}"}
    assert binds <= set(words[:start])
    assert words[start + 1 : start + 6] == [
        str(study.raw),
        str(study.out),
        "participant",
        "--participant-label",
        "02",
    ]
    assert {"--contrast=it's=a - 'b'", f"--work-dir={work}"} <= set(words)

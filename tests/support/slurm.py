"""A real Slurm of one node, with a key, ports and folders of its own."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

DAEMON_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
CONFIGURATION = """
ClusterName=tests
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={root}/munge.socket
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
TmpFS={root}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=2
PartitionName=open Nodes=node Default=YES State=UP
PartitionName=held Nodes=node State=DOWN
"""


def wait_until(condition, what):
    deadline = time.monotonic() + 300
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Waited in vain for {what}"
        time.sleep(0.05)
    return result


def free_ports(address, count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((address, 0))).getsockname()[1] for _ in range(count)]


def stop(daemon):
    """slurmd waits for ever for a step that failed to start."""
    daemon.terminate()
    try:
        daemon.wait(10)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()


class Slurm:
    """Jobs in the partition `held` wait until it is opened."""

    def __init__(self, configuration):
        self.configuration = configuration
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(("SLURM", "SBATCH"))}
        self.environment["SLURM_CONF"] = str(configuration)

    def call(self, *words):
        return subprocess.run(words, env=self.environment, capture_output=True, text=True, timeout=120).stdout

    def jobs(self, folder):
        """The state of each job that was ever submitted within the folder, by number."""
        rows = (line.split() for line in self.call("squeue", "-h", "-t", "all", "-o", "%A %T %Z").splitlines())
        return {number: state for number, state, path in rows if Path(path).is_relative_to(folder)}


@contextmanager
def private_slurm():
    with ExitStack() as stack:
        # The path of a socket must be short.
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True)))
        # The daemons can be held to no other address than that of the host's name, which usually is a loopback.
        address = socket.gethostbyname(socket.gethostname())
        values = {"host": socket.gethostname().split(".")[0], "user": getpass.getuser(), "root": root}
        (root / "slurm.conf").write_text(CONFIGURATION.format(address=address, ports=free_ports(address, 2), **values))
        (root / "munge.key").write_bytes(os.urandom(128))
        (root / "munge.key").chmod(0o600)
        slurm = Slurm(root / "slurm.conf")

        def start(name, *options):
            log = stack.enter_context((root / f"{name}.out").open("w"))
            words = [shutil.which(name, path=DAEMON_PATH), *options]
            daemon = subprocess.Popen(words, env=slurm.environment, cwd=root, stdout=log, stderr=log)
            stack.callback(stop, daemon)
            return lambda: daemon.poll() is None or (root / f"{name}.out").read_text()

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        daemons = [start("munged", "-F", "-f", *(f"--{option}={root}/munge.{end}" for option, end in files.items()))]

        def are_alive():
            assert [state() for state in daemons] == [True] * len(daemons)
            return True

        wait_until(lambda: are_alive() and (root / "munge.socket").exists(), "munged")
        daemons += [start("slurmctld", "-D"), start("slurmd", "-D", "-N", "node")]
        wait_until(lambda: are_alive() and "idle\n" in slurm.call("sinfo", "-h", "-o", "%T"), "Slurm's node")
        try:
            yield slurm
        finally:
            slurm.call("scancel", f"--user={values['user']}")
            wait_until(lambda: not slurm.call("squeue", "-h"), "the jobs to end")

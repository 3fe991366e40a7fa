"""A Slurm controller and one node on this machine, with all their files in one folder."""

import contextlib
import ctypes
import os
import shutil
import socket
import subprocess
import time

CLONE_NEWUTS, CLONE_NEWNET = 0x04000000, 0x40000000
PATIENCE = 400  # seconds
ENDED = {"COMPLETED", "FAILED", "TIMEOUT", "CANCELLED", "NODE_FAIL", "OUT_OF_MEMORY"}
# The node claims more CPUs than it has, and confines no job, so odevar alone keeps to its share.
CONFIGURATION = """
ClusterName=odevar
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=10
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16
PartitionName=all Nodes=localhost Default=YES
"""


def wait_until(holds, what, pause=0.5):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(pause)


def leave_the_network():
    """Slurm listens on every interface. So this thread and its children get only a loopback."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | CLONE_NEWUTS):
        cause = os.strerror(ctypes.get_errno())
        raise OSError(f"Cannot make a network namespace for Slurm: {cause}. Run this as root.")
    socket.sethostname("localhost")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # With only 127.0.0.1, glibc takes IPv4 for absent, and resolves no name.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)


class Slurm:
    def __init__(self, home):
        self.home = home
        foreign = ("SLURM", "SBATCH", "SRUN", "SCANCEL", "SQUEUE", "OMP_NUM_THREADS")
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith(foreign)}
        self.variables["SLURM_CONF"] = str(home / "slurm.conf")

    def run(self, *command, folder=None):
        done = subprocess.run(
            command, cwd=folder, env=self.variables, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{command}: {done.stderr}"
        return done.stdout.strip()

    def submit(self, folder, *arguments):
        return self.run("sbatch", "--parsable", *arguments, folder=folder)

    def field(self, job, name):
        return self.run("squeue", "--noheader", "--states=all", f"--jobs={job}", f"--Format={name}")

    def end_of(self, job):
        wait_until(lambda: self.field(job, "State") in ENDED, f"the end of job {job}")
        return self.field(job, "State")

    @contextlib.contextmanager
    def running(self):
        if missing := [n for n in ("munged", "slurmctld", "slurmd", "ip") if not shutil.which(n)]:
            raise OSError(
                f"{', '.join(missing)} not found. On Debian: "
                "apt install slurmctld slurmd slurm-client munge iproute2"
            )
        leave_the_network()
        (self.home / "slurm.conf").write_text(CONFIGURATION.format(home=self.home))
        # The plugin for version 2 would ask systemd for a control group, though none is used.
        (self.home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (self.home / "munge.key").touch(0o600)
        (self.home / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={self.home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        address = self.home / "munge.socket"
        with contextlib.ExitStack() as stack:
            for command, is_ready in (
                (["munged", "-F", "--force", f"--socket={address}", *files], address.exists),
                (["slurmctld", "-D"], (self.home / "state" / "clustername").exists),
                (["slurmd", "-D"], lambda: self.run("sinfo", "-h", "-o%T") == "idle"),
            ):
                stack.enter_context(self._daemon(command, is_ready))
            stack.callback(self._cancel_jobs)
            yield self

    @contextlib.contextmanager
    def _daemon(self, command, is_ready):
        log = self.home / f"{command[0]}.log"
        with log.open("w") as file:
            daemon = subprocess.Popen(command, env=self.variables, stdout=file, stderr=file)
        try:
            wait_until(lambda: daemon.poll() is not None or is_ready(), f"the start of {log}")
            assert daemon.poll() is None, log.read_text()
            yield
        finally:
            daemon.terminate()
            daemon.wait(PATIENCE)

    def _cancel_jobs(self):
        self.run("scancel", "--partition=all")
        wait_until(lambda: not self.run("squeue", "--noheader"), "the last jobs to end")

import contextlib
import math
import os
import pty
import resource
import subprocess
import sys
from unittest import mock

import pytest

import odevar as ov
from odevar.base.runtime import cgroups, progress, resources

VERSION_2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
VERSION_1 = (
    "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "31 24 0:27 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 24 0:28 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 24 0:29 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
SEARCH = """
import sys, time
import odevar as ov
from odevar.base.runtime.progress import progress_bar

shown = {"True": True, "False": False}.get(sys.argv[1])
model, data = ov.Model({"x": "-x"}, {"x": 1}), ov.Data([1], {"y": [0.4]})
problem = ov.Problem(model, data, {"y": ov.Normal("x", 1)}, {}, ov.Solver("euler", step=0.1))
ov.tune(problem, [1, 2], progress=shown)
with progress_bar("Waiting", shown) as show:
    show(0.25)
    time.sleep(0.8)
"""


def system(root, membership, mounts, limits):
    files = {"proc/self/cgroup": membership, "proc/self/mountinfo": mounts}
    for name, text in (files | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    return cgroups.cpu_quota(root), cgroups.memory_quota(root)


def test_the_tightest_version_2_limit_of_the_own_group_and_its_ancestors_counts(tmp_path):
    limits = {
        "slurm/cpu.max": "250000 100000",
        "slurm/memory.max": "8000",
        "slurm/job/cpu.max": "400000 100000",
        "slurm/job/memory.max": "max",
        "slurm/job/step/cpu.max": "max 100000",
        "slurm/job/step/memory.max": "5000",
        "slurm/other/cpu.max": "100000 100000",
    }
    assert system(tmp_path, "0::/slurm/job/step", VERSION_2, limits) == (2.5, 5000)


@pytest.mark.parametrize(("top", "own"), [("/", "docker/abc/"), ("/docker/abc", "")])
def test_version_1_limits_count_on_a_host_and_in_a_container(tmp_path, top, own):
    limits = {
        "cpu,cpuacct/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        f"cpu,cpuacct/{own}cpu.cfs_quota_us": "150000",
        f"cpu,cpuacct/{own}cpu.cfs_period_us": "50000",
        f"memory/{own}memory.limit_in_bytes": "7000",
    }
    membership = "4:memory:/docker/abc\n3:cpuset:/\n2:cpu,cpuacct:/docker/abc\n0::/"
    assert system(tmp_path, membership, VERSION_1.format(top=top), limits) == (3, 7000)


def test_absent_or_garbled_control_groups_set_no_limit(tmp_path):
    assert (cgroups.cpu_quota(tmp_path), cgroups.memory_quota(tmp_path)) == (math.inf, math.inf)
    limits = {"cpu.max": "5 0", "memory.max": "much"}
    assert system(tmp_path, "?", "? - ?\n" + VERSION_2, limits) == (math.inf, math.inf)


@pytest.mark.parametrize(
    ("quota", "variable", "expected"),
    [
        (math.inf, "", 12),
        (2.5, "", 3),
        (0.1, "", 1),
        (math.inf, " 4,2", 4),
        (3, "8", 3),
        (math.inf, "64", 12),
        (math.inf, "0", 12),
        (math.inf, "-2", 12),
        (math.inf, "many", 12),
    ],
)
def test_the_default_thread_count_is_the_least_allowed(monkeypatch, quota, variable, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(12)), raising=False)
    monkeypatch.setattr(resources, "_cpu_quota", lambda: quota)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert resources.thread_count(None) == expected
    assert resources.thread_count(20) == 20


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "6", "SLURM_GTIDS": "0"}, 3),
        ({"SLURM_CPUS_PER_TASK": "3", "OMP_NUM_THREADS": "2"}, 2),
        ({"SLURM_CPUS_PER_TASK": "3", "OMP_NUM_THREADS": "8"}, 3),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_GTIDS": "0"}, 6),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_GTIDS": "3,4,5"}, 2),
        ({"SLURM_CPUS_ON_NODE": "1", "SLURM_GTIDS": "0,1"}, 1),
        ({"SLURM_CPUS_ON_NODE": "64"}, 12),
    ],
)
def test_threads_keep_to_slurms_allocation(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(12)), raising=False)
    monkeypatch.setattr(resources, "_cpu_quota", lambda: math.inf)
    with mock.patch.dict(os.environ, variables, clear=True):
        assert resources.thread_count(None) == expected


BOUND = """
import os
cores = os.sched_getaffinity(0)
from odevar.base.runtime.resources import thread_count
print(thread_count(None), os.sched_getaffinity(0) == cores)
os.sched_setaffinity(0, [min(cores)])  # as OpenMP does to a thread that starts a team
print(thread_count(None))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux binds threads")
@pytest.mark.parametrize("binding", [{"OMP_PROC_BIND": "spread"}, {"OMP_PLACES": "threads"}])
def test_binding_threads_to_cores_leaves_every_core_in_use(monkeypatch, binding):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = str(math.ceil(min(len(os.sched_getaffinity(0)), cgroups.cpu_quota())))
    shown = subprocess.check_output(
        [sys.executable, "-c", BOUND], env=os.environ | binding, text=True
    )
    assert shown.split() == [cores, "True", cores]


def test_without_affinity_as_on_macos_every_core_is_used(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 10)
    monkeypatch.setattr(resources, "_cpu_quota", lambda: math.inf)
    assert resources.thread_count(None) == 10


@pytest.mark.parametrize(("quota", "address_space"), [(2e8, resource.RLIM_INFINITY), (9e9, 2e8)])
def test_work_beyond_a_memory_limit_is_refused(monkeypatch, quota, address_space):
    monkeypatch.setattr(resources, "_memory_quota", lambda: quota)
    monkeypatch.setattr(resource, "getrlimit", lambda which: (address_space, -1))
    resources.check_memory(2e7, "This", "")
    with pytest.raises(ov.InputError, match=r"need 0\.4 GB of memory, and there are 0\.2 GB"):
        resources.check_memory(5e7, "This", "")


def terminal_output(setting):
    screen, terminal = pty.openpty()
    command, shown = [sys.executable, "-c", SEARCH, setting], b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as child:
        os.close(terminal)
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert child.returncode == 0, shown
    return shown.decode()


def test_long_work_shows_a_bar_in_a_terminal_and_gives_the_cursor_back():
    shown = terminal_output("None")
    assert "Waiting" in shown
    assert "25%" in shown
    assert shown.rfind("\x1b[?25h") > shown.rfind("\x1b[?25l")


def test_progress_false_silences_a_terminal():
    assert terminal_output("False") == ""


def test_a_pipe_is_silent_unless_progress_is_asked_for():
    def run(setting):
        command = [sys.executable, "-c", SEARCH, setting]
        return subprocess.run(command, capture_output=True, text=True, check=True)

    quiet, asked = run("None"), run("True")
    assert quiet.stdout + quiet.stderr + asked.stdout == ""
    assert "Searching" in asked.stderr
    assert "100%" in asked.stderr


def test_a_notebook_shows_one_bar_that_is_updated_and_then_cleared(monkeypatch):
    monkeypatch.setitem(sys.modules, "IPython", ipython := mock.Mock())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_NOTEBOOK_PAUSE", 0)
    with progress.progress_bar("Fitting", None) as show:
        show(0.25)
        show(0.5)
    display = ipython.display.display
    calls = [*display.call_args_list, *display.return_value.update.call_args_list]
    assert [call.args[0]["text/plain"] for call in calls] == ["Fitting 25%", "Fitting 50%", ""]
    assert display.call_count == 1

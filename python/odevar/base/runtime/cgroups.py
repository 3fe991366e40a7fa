"""The limits that Linux control groups put on this process, as containers and Slurm set them."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def cpu_quota(root: Path = ROOT) -> float:
    """In cores. Infinite where there is none."""
    quotas = [math.inf]
    for group in _groups(root, "cpu"):
        words = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(word.isdecimal() and int(word) > 0 for word in words):
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def memory_quota(root: Path = ROOT) -> float:
    """In bytes. Infinite where there is none."""
    quotas = [math.inf]
    for group in _groups(root, "memory"):
        words = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        quotas += [int(word) for word in words if word.isdecimal()]
    return min(quotas)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The directories of the process's own group and of its ancestors, in either version."""
    memberships = [line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines()]
    # Version 2 names no controller.
    own = {name: each[2] for each in memberships if len(each) == 3 for name in each[1].split(",")}
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            group = own.get("")
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            group = own.get(controller)
        else:
            continue
        # A container mounts only its own part of the tree.
        shown, top = mount[3], root / mount[4].lstrip("/")
        path = PurePosixPath(group or shown)
        below = path.relative_to(shown) if path.is_relative_to(shown) else PurePosixPath()
        yield from (top / each for each in (below, *below.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""

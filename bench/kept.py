"""Finished measurements, kept on disk so that a benchmark that was stopped goes on from them."""

import argparse
import functools
import hashlib
import json
from dataclasses import dataclass

import harness


def add_options(parser):
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--afresh", action="store_true", help="measure all again")
    choice.add_argument("--any-build", action="store_true", help="reuse other builds' results too")


@dataclass(frozen=True)
class Part:
    """One of several processes' shares of the work."""

    number: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text):
        number, _, count = text.partition("/")
        if not (number.isdigit() and count.isdigit() and 1 <= int(number) <= int(count)):
            raise argparse.ArgumentTypeError(f"{text!r} is not a part, such as 1/2 or 2/2")
        return cls(int(number), int(count))

    def of(self, items):
        return items[self.number - 1 :: self.count]


def add_part_option(parser):
    parser.add_argument("--part", type=Part.parse, default=Part(), help="such as 1/2")


def digest(request):
    return hashlib.sha256(json.dumps(request).encode()).hexdigest()[:12]


@functools.cache
def build():
    package, contents = harness.BENCH.parent / "python" / "odevar", hashlib.sha256()
    for file in sorted([*package.rglob("*.py"), *package.glob("*.so")]):
        contents.update(file.read_bytes())
    return contents.hexdigest()


def kept(key, measure, options, is_ours=True):
    """What `measure()` gave under this key, for this build of odevar if that matters."""
    path = harness.BUILD / "bench" / "kept" / f"{key}.json"
    if path.exists() and not options.afresh:
        stored = json.loads(path.read_text())
        if stored["build"] == build() or options.any_build or not is_ours:
            return stored["value"]
    text = json.dumps({"build": build(), "value": measure()}, default=lambda array: array.tolist())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(text)
    path.with_suffix(".part").replace(path)
    return json.loads(text)["value"]

"""The table and the plot of compare.py. Run on a results.json, it draws them again."""

import itertools
import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import figures
from verdicts import Verdict, line

COLUMNS = ["contender", "median", "range (runs)", "compile", "memory", "speed-up", "answer"]
RATE_COLUMNS = ["case", "odevar", "peer", "its rate", "ratio"]
OUR_COLOUR, PEER_COLOUR = "#1f6fb2", "#a6a6a6"


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def heading(contest):
    return f"{contest['title']}: {contest['case']}"


def cells(row):
    seconds = row["seconds"]
    return [
        row["name"],
        duration(row["median"]),
        f"{duration(min(seconds))} to {duration(max(seconds))} ({len(seconds)})",
        duration(row["compile_seconds"]),
        f"{row['memory_mb']:.0f} MB",
        f"{row['speedup']:.3g}x",
        f"{'agrees' if row['agrees'] else '**disagrees**'}: {row['note']}",
    ]


def section(title, columns, rows):
    return ["", f"### {title}", "", *map(line, [columns, ["---"] * len(columns), *rows])]


def races(contest):
    """For each peer that odevar should lead: our rate, the peer, its rate, the ratio's error."""
    ours = [row for row in contest["rows"] if not row["peer"]]
    for one, other in itertools.product(ours, (r for r in contest["rows"] if r.get("lead"))):
        own, theirs = one["draws_a_second"], other["draws_a_second"]
        error = own / theirs * np.hypot(one["relative_error"], other["relative_error"])
        yield own, other, theirs, error


def record(contest):
    """Draws a second for a sampler, and otherwise the time beside the fastest peer that counts."""
    rows = contest["rows"]
    for own, other, theirs, error in races(contest):
        what, peer = f"Draws a second, {contest['case']}", other["name"].partition(",")[0]
        figure = f"{own / theirs:.3g} ± {error:.2g} times"
        figures.record("performance", what, figure, peer, own < theirs)
    peers = [row for row in rows if row["peer"] and row["counts"]]
    for row in rows:
        if peers and not row["peer"] and row["draws_a_second"] is None:
            fastest = min(peers, key=lambda peer: peer["median"])["name"]
            figure = f"{row['speedup']:.3g} times as fast" + "; wrong" * (not row["agrees"])
            is_miss = row["speedup"] < 1 or not row["agrees"]
            figures.record("performance", heading(contest), figure, fastest, is_miss)


def rates(contests):
    rows, verdict = [], Verdict()
    for contest in contests:
        for own, other, theirs, error in races(contest):
            ratio = verdict.marked(
                f"{own / theirs:.3g} ± {error:.2g}",
                own / theirs >= other["lead"],
                f"{other['lead']} times on {contest['case']}",
            )
            rows.append([contest["case"], f"{own:,.0f}", other["name"], f"{theirs:,.0f}", ratio])
    title = "Effective draws a second, over the whole call"
    return [*section(title, RATE_COLUMNS, rows), verdict.misses()] if rows else []


def markdown(results):
    lines = [
        f"{results['threads']} threads on {results['processor']}. Speed-up is over the fastest "
        "peer with a right answer, or a rough one by design. Times leave out compiling. Memory is "
        "the main process's peak above its imports, the compiler's included."
    ]
    for contest in results["contests"]:
        lines += section(heading(contest), COLUMNS, map(cells, contest["rows"]))
    return "\n".join(lines + rates(results["contests"])) + "\n"


def draw_contest(axes, contest):
    for position, row in enumerate(contest["rows"]):
        colour = PEER_COLOUR if row["peer"] else OUR_COLOUR
        low, high = min(row["seconds"]), max(row["seconds"])
        axes.plot([low, high], [position] * 2, color=colour)
        axes.plot(row["median"], position, "o" if row["agrees"] else "x", color=colour)
        label = duration(row["median"]) + ("" if row["peer"] else f", {row['speedup']:.3g}x")
        axes.annotate(label, (high, position), (7, -3), textcoords="offset points", fontsize=8)
    names = [row["name"] for row in contest["rows"]]
    axes.set_yticks(range(len(names)), names, fontsize=8)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_title(heading(contest), loc="left", fontsize=9, fontweight="bold")
    axes.spines[["top", "right"]].set_visible(False)


def plot(results):
    contests = [contest for contest in results["contests"] if contest["rows"]]
    heights = [len(contest["rows"]) + 0.2 for contest in contests]
    figure = Figure((8, 0.6 + 0.2 * sum(heights) + 0.4 * len(heights)), layout="constrained")
    grid = figure.subplots(len(contests), sharex=True, squeeze=False, height_ratios=heights)
    for axes, contest in zip(grid[:, 0], contests, strict=True):
        draw_contest(axes, contest)
    seconds = np.concatenate([row["seconds"] for c in contests for row in c["rows"]])
    axes.set(xscale="log", xlim=(seconds.min() / 2, seconds.max() * 8))
    axes.set_xlabel("seconds (median and range)")
    return figure


def write(results, directory):
    """Saves results.md and results.png, and returns the Markdown."""
    for contest in results["contests"]:
        record(contest)
    text = markdown(results)
    (directory / "results.md").write_text(text, encoding="utf-8")
    if any(contest["rows"] for contest in results["contests"]):
        plot(results).savefig(directory / "results.png", dpi=130)
    return text


if __name__ == "__main__":
    path = Path(sys.argv[1])
    print(write(json.loads(path.read_text()), path.parent))

"""The peak memory of ov.gradient on a large problem, and its comparison with differences."""

import json
from pathlib import Path

import numpy as np
from scipy import stats

import differences
import odevar as ov
import published
import timing
from protocol import resident_mb, serve

CELLS, DOSES, BATCH, DIRECTIONS = 2000, 10_000, 32, 2
LIMIT_SECONDS = 300
TIGHT = ov.Solver(rtol=1e-11, max_steps=10**8)  # implicit steps are slow for the doses


def many_states(unknowns):
    """A stiff front of Fisher and KPP, with a growth rate for each stretch of the channel."""
    u, stretches = [f"u{i}" for i in range(CELLS)], unknowns - 1
    rates = {
        u[i]: f"D * {CELLS**2} * ({u[max(i - 1, 0)]} - 2 * {u[i]} + {u[min(i + 1, CELLS - 1)]})"
        f" + r{i * stretches // CELLS} * {u[i]} * (1 - {u[i]})"
        for i in range(CELLS)
    }
    start = 1 / (1 + np.exp((np.arange(CELLS) / CELLS - 0.1) / 0.02))
    truth = {"D": 0.001} | {f"r{j}": 1.0 for j in range(stretches)}
    observe = {f"y{i}": ov.Normal(u[i], 0.01) for i in range(300, 1800, 200)}
    return ov.Model(rates, dict(zip(u, start, strict=True))), truth, np.arange(1, 6) * 2.5, observe


def many_doses(unknowns):
    """An oral dose every 12 hours, whose size is an unknown of its period."""
    periods = np.array_split(12.0 * np.arange(DOSES), unknowns - 2)
    events = [ov.Event(times, add={"gut": f"dose{j}"}) for j, times in enumerate(periods)]
    rates = {"gut": "-ka * gut", "body": "ka * gut - k * body"}
    truth = {"ka": 1.0, "k": 0.1} | {f"dose{j}": 100.0 for j in range(len(periods))}
    t = 12.0 * np.arange(49, DOSES, 50) + np.resize([1, 4, 11], DOSES // 50)
    model = ov.Model(rates, {"gut": 0, "body": 0}, events=events)
    return model, truth, t, {"y": ov.LogNormal("body", 0.1)}


def prepare(request):
    """`case` is "states" or "doses", and `variant` the number of unknowns."""
    make = {"states": many_states, "doses": many_doses}[request.case]
    model, truth, t, observe = make(json.loads(request.variant))
    priors = {name: stats.lognorm(1, scale=value) for name, value in truth.items()}
    problem = ov.Problem(model, ov.simulate(model, truth, t, observe, seed=1), observe, priors)
    sets = published.sets_near(problem, truth, BATCH)

    @timing.cpu_limit(LIMIT_SECONDS)
    def run(seed):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before, megabytes = resident_mb("VmRSS"), []
        for count in (1, BATCH):
            gradient = ov.gradient(problem, published.first(sets, count), threads=1, progress=False)
            megabytes.append(resident_mb("VmHWM") - before)
        along = differences.random_directions(DIRECTIONS, len(truth))
        found = {"megabytes": megabytes, "by_differences": np.any(gradient.by_differences)}
        return found | differences.compared(problem, sets, gradient, along, TIGHT)

    return run


if __name__ == "__main__":
    serve(prepare)

"""AMICI's log-likelihoods at given parameter sets, with its default absolute tolerance.

Only the calls of its compiled simulator are timed.
"""

import json
import logging

import numpy as np
from amici_models import load
from petab_amici import Simulator

from protocol import serve

SETTING = {"atol": 1e-16, "max_steps": 100_000}
MOST_TURNS = 5


def prepare(request):
    """`case` is the YAML file. `variant` holds the sets, the rtol and the seconds to spend.

    It may add sets that the other side left unsolved, which are not timed.
    """
    logging.disable(logging.INFO)
    options = json.loads(request.variant)
    simulator, params = Simulator(*load(request.case)[:2]), options["params"]
    setting = SETTING | {"rtol": options["rtol"]}

    def conditions(sets):
        for row in zip(*sets.values(), strict=True):
            yield simulator.conditions_at(dict(zip(sets, row, strict=True)))

    def run(seed):
        draws, values, seconds = [], [], []
        for draw in conditions(params):
            draws.append(draw)
            (value,), took = simulator.evaluate(draws[-1:], setting)
            values.append(value)
            seconds.append(took)
            if sum(seconds) > options["seconds"]:
                break
        turns = [sum(seconds)]
        while len(turns) < MOST_TURNS and sum(turns) < options["seconds"] < np.inf:
            turns.append(simulator.evaluate(draws, setting)[1])
        unsolved = simulator.evaluate(list(conditions(options.get("unsolved", {}))), setting)[0]
        return {"values": values, "unsolved": unsolved, "seconds": min(turns) / len(draws)}

    return run


if __name__ == "__main__":
    serve(prepare)

"""Runs semantic cases of the SBML Test Suite: python sbml_suite.py [FOLDER] [CASE ...]

FOLDER holds `index.tsv`, with each case's settings, and `cases/NNNNN/` as in the suite.
"""

import csv
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import odevar as ov
from odevar.readers.sbml import Translation, read_network

FOLDER = Path(__file__).parents[3] / "shared" / "sbml"
OUTCOMES = ("right", "refused", "failed", "wrong")


def cases(folder=FOLDER):
    with (folder / "index.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def files(case, folder=FOLDER):
    """The case's model, and then the same in level 2 if there is one."""
    place = folder / "cases" / case["case"]
    main = place / case["model"]
    return [main, *(path for path in sorted(place.glob("*-sbml-l2v4.xml")) if path != main)]


def _ids(cell):
    return [name.strip() for name in cell.split(",") if name.strip()]


def _columns(case, network, solution):
    for name in _ids(case["variables"]):
        values, quantity = solution[name], network.quantities.get(name)
        if quantity and quantity.kind == "species":
            if name in _ids(case["amount"]) and quantity.means_concentration:
                values = values * solution[quantity.compartment]
            if name in _ids(case["concentration"]) and not quantity.means_concentration:
                values = values / solution[quantity.compartment]
        yield name, values


def run(case, path):
    """One of OUTCOMES, and the reason. A refusal comes on reading, and a failure on solving."""
    try:
        network = read_network(path)
        model = Translation(network).model()
    except ov.InputError as error:
        return "refused", str(error)
    start, steps = float(case["start"]), int(case["steps"])
    t = start + float(case["duration"]) * np.arange(steps + 1) / steps
    try:
        columns = list(_columns(case, network, ov.solve(model, {}, t)))
    except (ov.InputError, ov.InferenceError) as error:
        return "failed", str(error)
    table = np.loadtxt(path.parent / f"{case['case']}-results.csv", delimiter=",", skiprows=1)
    tolerances = {"atol": float(case["absolute"]), "rtol": float(case["relative"])}
    for (name, ours), expected in zip(columns, table.T[1:], strict=True):
        close = np.isclose(ours, expected, equal_nan=True, **tolerances)
        if not close.all():
            row = close.argmin()
            return "wrong", f"{name} at t = {t[row]:g} is {ours[row]:.8g}, not {expected[row]:.8g}"
    return "right", ""


def main(arguments):
    folder = next((Path(word) for word in arguments if not word.isdigit()), FOLDER)
    chosen = {int(word) for word in arguments if word.isdigit()}
    groups = ("supported", "supported, level 2 copies", "refusable", "refusable, level 2 copies")
    counts = {group: Counter() for group in groups}
    faults = 0
    for case in cases(folder):
        if chosen and int(case["case"]) not in chosen:
            continue
        refusable = case["refusable"] == "1"
        for is_copy, path in enumerate(files(case, folder)):
            outcome, reason = run(case, path)
            counts[groups[2 * refusable + is_copy]][outcome] += 1
            if outcome != "right" and not (refusable and outcome == "refused"):
                faults += 1
                print(f"{path.name}: {outcome}: {reason}", flush=True)
    print(f"{'':28}{'files':>8}", *(f"{outcome:>8}" for outcome in OUTCOMES))
    for group, count in counts.items():
        print(f"{group:28}{count.total():8}", *(f"{count[outcome]:8}" for outcome in OUTCOMES))
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

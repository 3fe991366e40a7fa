"""The CPU time to read a network and set it up, as the network grows tenfold.

    python bench/reading_cost.py [REACTIONS]

Each species of a random network turns into three others, half of them with a catalyst. No reaction
makes or loses anything, so the total shows a wrong answer. The solve is brief: a long one of a
stiff network costs what the fill-in of its LU factors does, which random wiring makes grow faster.
"""

import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml

import figures
import odevar as ov
from verdicts import Verdict, line, print_header

MOST_GROWTH = 15  # of the cost, for ten times the reactions
REACTIONS_A_SPECIES = 3
BRIEF = 1e-3  # a time by which the solver has taken a step or two
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/>{}</apply></math>'


def sbml(reactions):
    rng, count = random.Random(1), reactions // REACTIONS_A_SPECIES
    species = "".join(
        f'<species id="S{i}" compartment="cell" initialConcentration="1"/>\n' for i in range(count)
    )
    rates = "".join(f'<parameter id="k{i}" value="{rng.random()}"/>\n' for i in range(reactions))
    steps = []
    for i in range(reactions):
        source, (target, catalyst) = i % count, rng.sample(range(count), 2)
        factors = ["cell", f"k{i}", f"S{source}", *[f"S{catalyst}"] * (i % 2)]
        steps.append(
            f'<reaction id="R{i}" reversible="true">'
            f'<listOfReactants><speciesReference species="S{source}"/></listOfReactants>'
            f'<listOfProducts><speciesReference species="S{target}"/></listOfProducts>'
            f"<kineticLaw>{MATH.format(''.join(f'<ci>{name}</ci>' for name in factors))}"
            "</kineticLaw></reaction>\n"
        )
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>'
        f"<listOfSpecies>{species}</listOfSpecies><listOfParameters>{rates}</listOfParameters>"
        f"<listOfReactions>{''.join(steps)}</listOfReactions></model></sbml>"
    )


def write(folder, reactions):
    """Every rate is estimated, and every species is measured in two conditions."""
    count = reactions // REACTIONS_A_SPECIES
    tables = {
        "parameter": ["parameterId parameterScale lowerBound upperBound nominalValue estimate"]
        + [f"k{i} log10 1e-3 {10 + i} 0.5 1" for i in range(reactions)],
        "observable": ["observableId observableFormula noiseFormula"]
        + [f"y{i} S{i} 0.1" for i in range(count)],
        "condition": ["conditionId S0", "a 1", "b 1"],
        "measurement": ["observableId simulationConditionId time measurement"]
        + [f"y{i} {condition} {BRIEF} 1" for i in range(count) for condition in "ab"],
    }
    for kind, rows in tables.items():
        (folder / f"{kind}.tsv").write_text("\n".join(rows).replace(" ", "\t"))
    (folder / "model.xml").write_text(sbml(reactions))
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables if kind != "parameter"}
    top = {"format_version": 1, "parameter_file": "parameter.tsv"}
    top["problems"] = [files | {"sbml_files": ["model.xml"]}]
    (folder / "problem.yaml").write_text(yaml.dump(top))


def total_of(model, **options):
    solution = ov.solve(model, {}, [BRIEF], **options)
    return sum(np.sum(solution[state]) for state in model.states)


def solved(folder):
    return total_of(ov.read_sbml(folder / "model.xml"))


def jumped(folder):
    return total_of(ov.read_sbml(folder / "model.xml", jumps=True), seed=1)


def simulated(folder):
    problem = ov.read_petab(folder / "problem.yaml")
    return ov.simulation_table(problem, problem.nominal)["simulation"].sum() / 2


JOBS = {
    "`read_sbml`, `solve`": solved,
    "the same, with jumps": jumped,
    "`read_petab`, `simulation_table`": simulated,
}


def main(reactions=500):
    verdict, sizes = Verdict(), (30, reactions, 10 * reactions)  # the first loads the libraries
    ratios = []
    print_header(["CPU seconds", *(f"{size:,} reactions" for size in sizes[1:]), "ratio"])
    with tempfile.TemporaryDirectory() as name:
        for size in sizes:
            (folder := Path(name) / str(size)).mkdir()
            write(folder, size)
        for title, job in JOBS.items():
            seconds = []
            for size in sizes:
                start = time.process_time()
                total = job(Path(name) / str(size))
                seconds.append(time.process_time() - start)
                verdict.check_near(f"{title}: the total", total, size // REACTIONS_A_SPECIES, 1e-5)
            ratios.append(ratio := seconds[2] / seconds[1])
            marked = verdict.marked(f"{ratio:.1f}", ratio <= MOST_GROWTH, f"{title} grows faster")
            print(line([title, *(f"{each:.2f}" for each in seconds[1:]), marked]), flush=True)
    what = f"Time to read and set up {sizes[2]:,} reactions"
    figures.record("performance", what, f"{figures.span(ratios)} times", f"{reactions:,}")
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

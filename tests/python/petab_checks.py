"""Checks read_petab against PEtab's test suite and benchmark problems, kept outside this project.

Each check returns what is wrong. Run as a script (`make petab-suite`), it prints every count.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import odevar as ov
from odevar.definition.symbolic.formula import Formulas
from odevar.engine.simulation.measurement_table import arguments_at
from odevar.readers.petab.expressions import parse

SHARED = Path(__file__).parents[3] / "shared" / "petab"
# AMICI's log-likelihoods at the nominal values, from its own tests or at an rtol of 1e-10.
LOG_LIKELIHOODS = {
    "Bachmann": 418.4057,
    "Blasi": 642.8269,
    "Boehm": -138.2220,
    "Brannmark": -141.8891,
    "Bruno": 46.6882,
    "Chen": -130591.7528,  # AMICI 1.0.1 on these files; its tests list -115700.1193
    "Crauste": -190.9640,  # AMICI 1.0.1 at an rtol of 1e-12; its tests list -190.9652
    "Elowitz": 63.2028,
    "Fujita": 53.0838,
    "Giordano": -287.6278,
    # SciPy's. AMICI gives -918.7366, as if the control had the virus that its condition takes away.
    "Liu": -723.3575,
    "Lucarelli": -1681.6060,
    "Rahman": -21.1535,
    "Sneyd": 319.7918,
    "Zheng": 278.3335,
}
# The references have four decimals, and their own solver's error.
ABSOLUTE, RELATIVE = 1e-3, 1e-7
SIMULATION_TOLERANCE = 1e-3  # of the observable's largest value, as the suite's cases ask
# Their simulatedData files are not the output at the nominal values: AMICI differs from them too.
STALE_SIMULATIONS = ("Fujita", "Liu", "Sneyd", "Zheng")


def suite_cases():
    return sorted(SHARED.glob("suite/v?/*/_[0-9][0-9][0-9][0-9].yaml"))


def case_name(path):
    return f"{path.parent.parent.name}/{path.parent.name}"


def read_tsv(path):
    return pd.read_csv(path, sep="\t")


def chi2(problem):
    mean, spread, _ = arguments_at(problem, problem.nominal, 1).T
    table = problem.annotations["petab"]["columns"]
    measured = np.array(table["measurement"], dtype=float)
    families = [problem.observe[name] for name in table["observableId"]]
    logs = np.array([isinstance(family, ov.LogNormal | ov.LogLaplace) for family in families])
    residuals = measured - mean
    residuals[logs] = np.log(measured[logs] / mean[logs])
    return np.sum((residuals / spread) ** 2)


def case_faults(path):
    solution = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text())
    problem = ov.read_petab(path)
    llh = ov.log_likelihood(problem, problem.nominal, error=ov.NoError(), threads=1)[0]
    table = ov.simulation_table(problem, problem.nominal)
    expected = pd.concat([read_tsv(path.parent / name) for name in solution["simulation_files"]])
    pairs = {
        "llh": (llh, solution["llh"], solution["tol_llh"]),
        "chi2": (chi2(problem), solution["chi2"], solution["tol_chi2"]),
        "simulations": (table["simulation"], expected["simulation"], solution["tol_simulations"]),
        "times": (table["time"], expected["time"], 0),
    }
    priors = {
        name: prior.log_density(problem.nominal[name]) for name, prior in problem.priors.items()
    }
    for name, value in solution.get("log_prior", {}).items():
        pairs[f"log prior of {name}"] = priors[name], value, 1e-10
    if (posterior := solution.get("unnorm_log_posterior")) is not None:
        pairs["log posterior"] = llh + sum(priors.values()), posterior, solution["tol_llh"]
    faults = [
        f"{what} is {np.asarray(ours)}, not {np.asarray(theirs)}"
        for what, (ours, theirs, tolerance) in pairs.items()
        if not np.allclose(ours, theirs, rtol=0, atol=tolerance)
    ]
    if list(table["observableId"]) != list(expected["observableId"]):
        faults.append("the table's rows differ")
    return faults


def expression_cases():
    path = SHARED / "suite" / "math_tests.yaml"
    return yaml.safe_load(path.read_text())["cases"] if path.exists() else []


def expression_faults(case):
    formulas = Formulas()
    found = parse(str(case["expression"]), "The test", formulas.number, formulas.name)
    if case["expected"] == "a * b":
        is_right = found.node == (formulas.name("a") * formulas.name("b")).node
    else:
        is_right = math.isclose(float(found), float(case["expected"]), rel_tol=1e-14, abs_tol=1e-15)
    return [] if is_right else [f"it is not {case['expected']}"]


def benchmark_file(name):
    return next(SHARED.glob(f"benchmarks/{name}_*/{name}_*.yaml"), None)


def log_likelihood_faults(name, problem):
    found = ov.log_likelihood(problem, problem.nominal, error=ov.NoError(), threads=1)[0]
    expected = LOG_LIKELIHOODS[name]
    is_right = abs(found - expected) <= ABSOLUTE + RELATIVE * abs(expected)
    return [] if is_right else [f"the log-likelihood is {found:.4f}, not {expected:.4f}"]


def published_simulations(name, table):
    """The published value for each row of our table. The file may have other rows, in any order."""
    published = read_tsv(next(benchmark_file(name).parent.glob("simulatedData*")))
    keys = ["observableId", "simulationConditionId", "time"]
    # Some files follow the measurements row for row, under former names of the conditions.
    if all(list(table[key]) == list(published[key]) for key in ("observableId", "time")):
        return published["simulation"].to_numpy()
    ours, theirs = (t.assign(repeat=t.groupby(keys).cumcount()) for t in (table, published))
    merged = ours[[*keys, "repeat"]].merge(theirs.astype({"time": float}), how="left")
    return merged["simulation"].to_numpy()


def simulation_faults(name, problem):
    table = ov.simulation_table(problem, problem.nominal)
    published = published_simulations(name, table)
    sizes = table["simulation"].abs().groupby(table["observableId"]).transform("max")
    errors = (np.abs(table["simulation"] - published) / sizes.where(sizes > 0, 1)).to_numpy()
    wrong = np.count_nonzero(~(errors <= SIMULATION_TOLERANCE))
    return [f"{wrong} of {len(table)} rows differ, by up to {errors.max():.2g}"] if wrong else []


def count(title, checks):
    """Prints the faults and the count. Returns whether there were cases, and all passed."""
    passed = 0
    for name, (check, *arguments) in checks.items():
        try:
            faults = check(*arguments)
        except (ov.InputError, ov.InferenceError) as error:
            faults = [str(error)]
        passed += not faults
        for fault in faults:
            print(f"  {name}: {fault}", flush=True)
    print(f"{title}: {passed} of {len(checks)}", flush=True)
    return passed == len(checks) > 0


def main(names):
    problems = {}

    def load(name):
        start = time.process_time()
        problems[name] = ov.read_petab(benchmark_file(name))
        print(f"  {name} was read in {time.process_time() - start:.2f} CPU seconds")
        return []

    if not SHARED.exists():
        return f"{SHARED} is missing. docs/petab.md says what belongs there."
    cases = {case_name(path): (case_faults, path) for path in suite_cases()}
    texts = {
        f"{i}: {c['expression']}": (expression_faults, c) for i, c in enumerate(expression_cases())
    }
    outcomes = [
        count("Suite cases within their tolerances", cases),
        count("Expression tests", texts),
        count("Benchmark problems read", {name: (load, name) for name in names}),
    ]
    stale = [name for name in problems if name in STALE_SIMULATIONS]
    for title, check, chosen in (
        ("Reference log-likelihoods matched", log_likelihood_faults, problems),
        ("Simulated data matched", simulation_faults, [n for n in problems if n not in stale]),
    ):
        if chosen:
            outcomes.append(count(title, {n: (check, n, problems[n]) for n in chosen}))
    count("Stale simulated data matched", {n: (simulation_faults, n, problems[n]) for n in stale})
    return int(not all(outcomes))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(LOG_LIKELIHOODS)))

"""AMICI's likelihoods of a PEtab problem. It also makes the draws and their reference values.

Only the calls of its compiled simulator are timed: each draw's parameters are mapped to its
conditions beforehand, and nothing but the likelihood is reported.
"""

import functools
import json
import logging
import time
from pathlib import Path

import amici.sim.sundials as sundials
import numpy as np
from amici._installation.amici import run_simulation
from amici.sim.sundials.petab.v1 import create_edatas, fill_in_parameters
from amici.sim.sundials.petab.v1._parameter_mapping import create_parameter_mapping
from amici_models import load
from petab.v1.priors import Prior

import petab_tuning
from protocol import serve

SPREAD = 0.05  # of the log of each parameter, in the draws near the optimum
LARGE = 100  # states; such a model gets fewer draws, and only the sparse, stiff method
LEAST_SECONDS = 0.2
# A draw has a reference if these two agree ten times more closely than is asked of the contenders.
REFERENCES = [
    {"rtol": 1e-10, "atol": 1e-18, "max_steps": 100_000},
    {"rtol": 1e-8, "atol": 1e-16, "max_steps": 100_000},
]
# Those would take half a minute for each draw of a large model.
LARGE_REFERENCES = [{"rtol": 1e-8, "atol": 1e-12}, {"rtol": 1e-7, "atol": 1e-10}]
LARGE_CHOICES = [*petab_tuning.ATOLS[2:], {"max_steps": 1_000}]
CHOICES = [
    *petab_tuning.ATOLS,
    {"linear_solver": "dense"},
    {"method": "adams"},
    {"method": "adams", "iteration": "fixedpoint"},
    {"max_steps": 1_000},
]
STEADY_CHOICES = [{"newton_steps": 40}, {"steady_factor": 1}, {"steady_factor": 1e4}]


def make_draws(problem, kind, count):
    table = problem.parameter_df.loc[problem.x_free_ids]
    if kind == "near":
        noise = np.random.default_rng(1).normal(0, SPREAD, (len(table), count))
        near = table[["nominalValue"]].to_numpy(float) * np.exp(noise)
        values = np.clip(near, table[["lowerBound"]].to_numpy(), table[["upperBound"]].to_numpy())
    else:
        np.random.seed(2)  # the petab package draws from the global generator
        priors = (Prior.from_par_dict(row, "objective") for row in table.to_dict("records"))
        values = np.array([prior.sample(count) for prior in priors])
    return dict(zip(table.index, values.tolist(), strict=True))


class Simulator:
    def __init__(self, problem, model):
        self.problem, self.model = problem, model
        conditions = problem.get_simulation_conditions_from_measurement_df()
        self._blank = create_edatas(model, problem, conditions)
        self._mapping = create_parameter_mapping(problem, conditions, True, model)
        self.has_steady_states = any(
            each.fixed_parameters_pre_equilibration or np.isinf(each.get_timepoints()).any()
            for each in self._blank
        )

    def conditions_at(self, values):
        nominal = dict(zip(self.problem.x_ids, self.problem.x_nominal, strict=True))
        scaled = self.problem.scale_parameters(nominal | values)
        used = {name: scaled[name] for name in self._mapping.free_symbols}
        conditions = [sundials.ExpData(each) for each in self._blank]
        fill_in_parameters(conditions, used, True, self._mapping, self.model)
        return conditions

    def evaluator(self, params):
        rows = zip(*params.values(), strict=True)
        draws = [self.conditions_at(dict(zip(params, row, strict=True))) for row in rows]
        return functools.partial(self.evaluate, draws)

    def evaluate(self, draws, setting, limit=np.inf, is_hopeless=None):
        owner = self._solver(setting)
        solver, model = unwrapped(owner), unwrapped(self.model)
        pointers = [[unwrapped(condition) for condition in draw] for draw in draws]
        values, start = np.full(len(draws), np.nan), time.process_time()
        for index, conditions in enumerate(pointers):
            total = 0.0
            for condition in conditions:
                total += run_simulation(solver, condition, model).llh
                if total != total:
                    break
            values[index] = total
            if time.process_time() - start > limit or (is_hopeless and is_hopeless(values, index)):
                break
        return values, time.process_time() - start

    def _solver(self, setting):
        solver = self.model.create_solver()
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        solver.set_relative_tolerance(setting["rtol"])
        solver.set_absolute_tolerance(setting["atol"])
        solver.set_max_steps(setting.get("max_steps", solver.get_max_steps()))
        solver.set_newton_max_steps(setting.get("newton_steps", 0))
        solver.set_steady_state_tolerance_factor(setting.get("steady_factor", 100))
        solver.set_linear_solver(sundials.LinearSolver[setting.get("linear_solver", "KLU")])
        solver.set_linear_multistep_method(
            sundials.LinearMultistepMethod[setting.get("method", "BDF")]
        )
        solver.set_non_linear_solver_iteration(
            sundials.NonlinearSolverIteration[setting.get("iteration", "newton")]
        )
        modes = sundials.SteadyStateComputationMode
        self.model.set_steady_state_computation_mode(
            modes.integrateIfNewtonFails if "newton_steps" in setting else modes.integrationOnly
        )
        return solver


def unwrapped(pointer):
    return pointer.get() if type(pointer).__name__.endswith("Ptr") else pointer


def tuned(simulator, kind):
    """Draws, their reference log-likelihoods, and AMICI's best setting for them."""
    large = simulator.model.nx_rdata > LARGE
    params = make_draws(simulator.problem, kind, 16 if large else 64)
    evaluate, references = simulator.evaluator(params), LARGE_REFERENCES if large else REFERENCES
    nominal = simulator.evaluate([simulator.conditions_at({})], references[0])[0][0]
    finest, check = (evaluate(setting)[0] for setting in references)
    with np.errstate(invalid="ignore"):
        agree = petab_tuning.is_right(finest + 10 * (check - finest), finest, nominal)
    draws = {"params": params, "nominal": nominal, "reference": np.where(agree, finest, np.nan)}

    def is_hopeless(values, last):
        at_best = np.where(np.arange(len(values)) > last, finest, values)
        return petab_tuning.share_right(at_best, draws) < petab_tuning.LEAST_SHARE_RIGHT

    attempt = functools.partial(evaluate, is_hopeless=is_hopeless)
    choices = (LARGE_CHOICES if large else CHOICES) + STEADY_CHOICES * simulator.has_steady_states
    return draws | {"setting": petab_tuning.fastest_accurate(attempt, draws, choices)}


def prepare(request):
    """`case` is the YAML file, and `variant` the file that keeps the draws."""
    logging.disable(logging.INFO)
    problem, model, import_seconds = load(request.case)
    simulator, kept = Simulator(problem, model), Path(json.loads(request.variant))
    if not kept.exists():
        sets = {kind: tuned(simulator, kind) for kind in petab_tuning.DRAW_SETS}
        kept.write_text(json.dumps(sets, default=lambda array: array.tolist()))
    sets = json.loads(kept.read_text())

    def timed(draws):
        evaluate, runs = simulator.evaluator(draws["params"]), []
        while sum(seconds for _, seconds in runs) < LEAST_SECONDS:
            runs.append(evaluate(draws["setting"]))
        return petab_tuning.measured(*min(runs, key=lambda run: run[1]), draws["setting"], draws)

    return lambda seed: {"ready_seconds": import_seconds} | {k: timed(d) for k, d in sets.items()}


if __name__ == "__main__":
    serve(prepare)

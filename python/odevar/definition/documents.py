"""Problems, solvers and error models as values that strict JSON can hold.

These are part of the stored file format. Loading one runs no code from it. The order of keys is
meaningful, so a document must be written without sorting them.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from odevar.base.checks import choice
from odevar.data import Data
from odevar.definition.error_models import ERROR_MODELS, ErrorModel
from odevar.definition.events import Event
from odevar.definition.experiment import Experiment
from odevar.definition.families import LinearGaussian, Observe, family_from
from odevar.definition.graph_documents import (
    formula_from_json,
    formula_to_json,
    number_from_json,
    number_to_json,
    table_to_dict,
    trace_from_dict,
    trace_to_dict,
)
from odevar.definition.inputs import Input
from odevar.definition.model import Model
from odevar.definition.prior_documents import value_from_json, value_to_json
from odevar.definition.problem import Problem
from odevar.definition.random_inputs import ProcessNoise, RandomWalk
from odevar.definition.solver import Solver
from odevar.definition.symbolic.formula import Formula
from odevar.definition.terms import term
from odevar.exceptions import InputError

Document = dict[str, Any]


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The stored {what} is not valid. {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"The stored {what} is damaged, or comes from a later version of odevar "
            f"({type(error).__name__}: {str(error)[:200]})."
        ) from None


def problem_to_dict(problem: Problem) -> Document:
    return {
        "model": _model_to_dict(problem.model),
        "experiments": {name: _experiment_to_dict(e) for name, e in problem.experiments.items()},
        "observe": _observe_to_dict(problem.observe),
        "params": {name: value_to_json(value) for name, value in problem.params.items()},
        "own": list(problem.own),
        "solver": None if problem.solver is None else solver_to_dict(problem.solver),
        **_given(nominal=problem.nominal, annotations=problem.annotations),
        **_given(correlated=[list(block) for block in problem.correlated]),
        **_given(by_occasion=list(problem.by_occasion)),
    }


def problem_from_dict(saved: Any) -> Problem:
    with _reading("problem"):
        experiments = {name: _experiment_from_dict(e) for name, e in saved["experiments"].items()}
        data: Any = experiments
        if list(experiments) == [""]:
            only = experiments[""]
            data = only if only.changes else only.data
        return Problem(
            _model_from_dict(saved["model"]),
            data,
            _observe_from_dict(saved["observe"]),
            {name: value_from_json(value) for name, value in saved["params"].items()},
            None if saved["solver"] is None else Solver(**saved["solver"]),
            own=saved["own"],
            correlated=saved.get("correlated", ()),
            nominal=saved.get("nominal"),
            annotations=saved.get("annotations"),
            by_occasion=saved.get("by_occasion", ()),
        )


def solver_to_dict(solver: Solver) -> Document:
    return dataclasses.asdict(solver)


def solver_from_dict(saved: Any) -> Solver:
    with _reading("solver"):
        return Solver(**saved)


def error_to_dict(error: ErrorModel) -> Document:
    saved = {"kind": error.kind, **vars(error)}
    for name, value in saved.items():
        if isinstance(value, tuple):
            saved[name] = list(value)
        elif not isinstance(value, str | int | float | None):
            saved[name] = value_to_json(value)
    return saved


def error_from_dict(saved: Any) -> ErrorModel:
    with _reading("error model"):
        model = ERROR_MODELS[choice(saved["kind"], "kind", ERROR_MODELS)]
        fields = {name: value_from_json(value) for name, value in saved.items() if name != "kind"}
        error: ErrorModel = model(**fields)
        return error


def _given(**optional: Any) -> Document:
    """What is not used is left out, so that a document holds no more than it needs."""
    return {name: value for name, value in optional.items() if value}


def _terms_to_json(value: Any) -> Any:
    """A term, or a list or dict of terms. A formula is a list whose first entry is a dict."""
    if isinstance(value, Formula):
        return formula_to_json(value)
    if isinstance(value, Mapping):
        return {name: _terms_to_json(entry) for name, entry in value.items()}
    return [_terms_to_json(entry) for entry in value] if isinstance(value, list) else value


def _terms_from_json(saved: Any) -> Any:
    if isinstance(saved, Mapping):
        return {name: _terms_from_json(entry) for name, entry in saved.items()}
    if not isinstance(saved, list):
        return saved
    if saved and isinstance(saved[0], Mapping):
        return formula_from_json(saved)
    return [_terms_from_json(entry) for entry in saved]


def _event_to_dict(event: Event) -> Document:
    t = event.times if event.when is None else None
    return {"t": t, "add": event.add, "set": event.set, **event.options}


def _input_to_dict(given: Input) -> Document:
    if isinstance(given, ProcessNoise):
        return {"noise": given.sd}
    if isinstance(given, RandomWalk):
        return {key: getattr(given, key) for key in ("every", "sd", "start", "kind")}
    return table_to_dict(given.table) | _given(values=list(given.terms))


def _input_from_dict(saved: Any) -> Input:
    if "noise" in saved:
        return ProcessNoise(None if saved["noise"] is None else term(saved["noise"], "noise"))
    return RandomWalk(**saved) if "every" in saved else Input(**saved)


def _conditions_to_dict(owner: Model | Experiment) -> Document:
    return {
        "x0": _terms_to_json(owner.x0),
        "events": [_terms_to_json(_event_to_dict(event)) for event in owner.events],
        "inputs": {n: _terms_to_json(_input_to_dict(each)) for n, each in owner.inputs.items()},
        **_given(define=_terms_to_json(owner.define)),
        **({} if owner.t0 is None else {"t0": _terms_to_json(owner.t0)}),
    }


def _conditions_from_dict(saved: Any) -> Document:
    optional = (key for key in ("t0", "define", "equilibrate", "equilibrate_from") if key in saved)
    return {
        **{key: _terms_from_json(saved[key]) for key in ("x0", *optional)},
        "events": [Event(**_terms_from_json(event)) for event in saved["events"]],
        "inputs": {n: _input_from_dict(_terms_from_json(t)) for n, t in saved["inputs"].items()},
    }


def _model_to_dict(model: Model) -> Document:
    saved = {"t0": None, "states": list(model.states), **_conditions_to_dict(model)}
    traced = model.trace.defaults if model.trace else {}
    defaults = {n: number_to_json(v) for n, v in model.defaults.items() if traced.get(n) != v}
    reactions = {key: reaction.rate for key, reaction in model.reactions.items()}
    saved |= _given(defaults=defaults, reactions=_terms_to_json(reactions), jumps=model.jumps)
    if model.trace is not None:
        return {**saved, "graph": trace_to_dict(model.trace)}
    return {**saved, "equations": _terms_to_json(model.equations)}


def _model_from_dict(saved: Any) -> Model:
    conditions = _conditions_from_dict(saved)
    if list(saved["x0"]) != saved["states"]:
        raise InputError("Its keys are out of order. Write it without sorting them.")
    defaults = {name: number_from_json(value) for name, value in saved.get("defaults", {}).items()}
    if "graph" in saved:
        rhs = trace_from_dict(saved["graph"], saved["states"], list(saved["inputs"]))
    else:
        rhs = _terms_from_json({**saved["equations"], **saved.get("reactions", {})})
    model = Model(rhs, defaults=defaults, jumps=saved.get("jumps", False), **conditions)
    return model._thawed(allows_instants=True)._freeze()


def _experiment_to_dict(experiment: Experiment) -> Document:
    params = {name: value_to_json(value) for name, value in experiment.params.items()}
    saved = {"data": experiment.data.to_dict(), "params": params, **_conditions_to_dict(experiment)}
    saved |= _given(
        occasions=[list(each) for each in experiment.occasions],
        covariates=list(experiment.covariates),
        first_row=experiment.first_row,
    )
    before = {
        "equilibrate": experiment.equilibrate,
        "equilibrate_from": experiment.equilibrate_from,
    }
    return saved | {key: _terms_to_json(each) for key, each in before.items() if each is not None}


def _experiment_from_dict(saved: Any) -> Experiment:
    params = {name: value_from_json(value) for name, value in saved["params"].items()}
    conditions = _conditions_from_dict(saved)
    conditions |= {k: saved[k] for k in ("occasions", "covariates", "first_row") if k in saved}
    return Experiment(Data.from_dict(saved["data"]), params=params, **conditions)


def _observe_to_dict(observe: Observe) -> Document:
    if isinstance(observe, LinearGaussian):
        cov = np.diag(observe.cov) if observe.is_diagonal else observe.cov
        return {"H": observe.H.tolist(), "cov": cov.tolist()}
    columns = {name: family.document for name, family in observe.items()}
    return {"columns": _terms_to_json(columns)}


def _observe_from_dict(saved: Any) -> Observe:
    if "columns" not in saved:
        return LinearGaussian(**saved)
    return {name: family_from(each) for name, each in _terms_from_json(saved["columns"]).items()}

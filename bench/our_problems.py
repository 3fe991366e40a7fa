"""The benchmark cases as odevar problems."""

import cases
import odevar as ov


def filter_problem(case: cases.FilterCase, solver: ov.Solver | None = None) -> ov.Problem:
    states = list(case.equations)
    return ov.Problem(
        ov.Model(case.equations, dict(zip(states, case.x0, strict=True))),
        ov.Data(case.t, dict(zip(states, case.data().T, strict=True))),
        {state: ov.Normal(f"{case.gain} * {state}", case.noise_sd) for state in states},
        case.priors or case.truth,
        solver or ov.Solver("euler", step=case.step),
    )


def posterior_problem(name: str, solver: ov.Solver | None) -> ov.Problem:
    case = (cases.POSTERIORS | cases.RINGS)[name]
    observe: dict = {column: ov.Normal(column, cases.RING_NOISE_SD) for column in case.data}
    if name == "lynx_hare":
        observe = {column: ov.LogNormal(column, f"sigma_{column}") for column in case.data}
    if name == "influenza":
        observe = {"in_bed": ov.NegativeBinomial("I", "1 / phi_inv")}
    model = ov.Model(case.equations, case.x0)
    return ov.Problem(model, ov.Data(case.t, case.data), observe, case.priors, solver)

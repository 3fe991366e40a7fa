"""From reactions, noises and random walks to the nodes of a random model."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.definition.graph_specs import integers
from odevar.definition.random_inputs import ProcessNoise, RandomWalk
from odevar.definition.reactions import Reaction, place_of
from odevar.definition.scope import Scope, walk_state
from odevar.definition.symbolic.formula import Formula, Formulas
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term, formula_of
from odevar.exceptions import InputError
from odevar.spec import KickSpec

_ROUNDING = 1e-9  # relative; a count may be a concentration times a volume


def reaction_rates(scope: Scope, reactions: Mapping[str, Reaction], jumps: bool) -> list[int]:
    nodes = [scope.term(reaction.rate) for reaction in reactions.values()]
    for key, value in zip(reactions, map(scope.graph.value, nodes), strict=True):
        if value is not None and not math.isfinite(value):
            raise InputError(
                f"{place_of(key)} has the rate {value} with these parameter values. Look for a "
                "division by zero, or the logarithm or root of a negative number."
            )
        if value is not None and value < 0 and jumps:
            raise InputError(
                f"{place_of(key)} has the rate {value:.6g} with these parameter values, and a "
                "reaction that jumps cannot have a negative one. Write the way back as a reaction."
            )
    return nodes


def with_reactions(
    graph: Graph, total: Mapping[str, int], reactions: Iterable[Reaction], rates: Sequence[int]
) -> dict[str, int]:
    """Each state's rate, with what the reactions add to it on average."""
    total = dict(total)
    for reaction, rate in zip(reactions, rates, strict=True):
        for state, amount in reaction.changes.items():
            flow = graph.apply("multiply", graph.constant(abs(amount)), rate)
            total[state] = graph.apply("add" if amount > 0 else "subtract", total[state], flow)
    return total


def stoichiometry(reactions: Mapping[str, Reaction], states: Iterable[str]) -> Floats:
    positions = {state: position for position, state in enumerate(states)}
    changes = np.zeros((len(reactions), len(positions)))
    for row, reaction in zip(changes, reactions.values(), strict=True):
        row[[positions[state] for state in reaction.changes]] = list(reaction.changes.values())
    return changes


def as_counts(x0: Mapping[str, Term], counts: Iterable[str]) -> dict[str, Term]:
    """Individuals leave one at a time, so half of one would leave a negative number."""
    whole = dict(x0)
    for state in counts:
        value = x0[state]
        if not isinstance(value, float):
            symbols = Formulas()
            given = Symbol(symbols.graph, symbols.graph.copy(formula_of(value).nodes)[-1])
            whole[state] = Formula.of(symbols.graph, (given + 0.5).apply("floor").node)
        elif value < 0 or abs(value - round(value)) > _ROUNDING * max(value, 1):
            raise InputError(
                f"x0 of {state!r} is {value:.12g}, but with jumps=True it counts individuals. "
                "Give a whole number that is not negative."
            )
        else:
            whole[state] = float(round(value))
    return whole


def noises_in(scope: Scope) -> dict[str, ProcessNoise]:
    """In the core's order: the white ones first."""
    found = [(name, each) for name, each in scope.inputs.items() if isinstance(each, ProcessNoise)]
    return dict(sorted(found, key=lambda item: item[1].sd is not None))


def at_mean(scope: Scope) -> Scope:
    means = {name: scope.graph.constant(each.mean) for name, each in noises_in(scope).items()}
    return scope.with_noises(means) if means else scope


def with_noise(scope: Scope) -> Scope:
    """Each noise is one more state."""
    numbered = enumerate(noises_in(scope), len(scope.states))
    return scope.with_noises({name: scope.graph.add("state", (), i) for i, name in numbered})


def gamma_sds(scope: Scope) -> list[int]:
    return [
        _spread(scope, each.sd, f"noise, the sd of {name!r}")
        for name, each in noises_in(scope).items()
        if each.sd is not None
    ]


def _spread(scope: Scope, sd: Term, place: str) -> int:
    """A negative value fails its parameter set, as it does in a family."""
    spread = Symbol(scope.graph, scope.term(sd))
    if (value := scope.graph.value(spread.node)) is not None and not 0 <= value < math.inf:
        raise InputError(
            f"{place}, {shown(sd)}, is {value:.6g} with these parameters. It must be finite and "
            "not negative."
        )
    return int((spread >= 0).where(spread, math.nan).node)


def check_linear(noisy: Scope, rates: Mapping[str, int]) -> None:
    """`rates` are by place. No other function of a noise has a limit as the step shrinks."""
    graph = noisy.graph
    reads = {node: name for name, node in noisy.noises.items()}
    faults: dict[int, str] = {}
    for index in graph.reachable(rates.values()) if reads else ():
        operation, operands, _ = graph.nodes[index]
        if not (found := [reads[operand] for operand in operands if operand in reads]):
            continue
        reads[index] = found[0]
        inherited = [faults[operand] for operand in operands if operand in faults]
        if fault := inherited[0] if inherited else _fault(operation, operands, reads):
            faults[index] = fault
    for place, node in rates.items():
        if node in faults:
            raise InputError(
                f"{place} is not linear in its noise: {faults[node]}. Write it as a + b * "
                f"{reads[node]}, where a and b read no noise. For a quantity that wanders, make "
                "it a state whose equation has the noise, or use an ov.RandomWalk."
            )


def _fault(operation: str, operands: Sequence[int], reads: Mapping[int, str]) -> str:
    noises = [reads.get(operand) for operand in operands]
    first = next(filter(None, noises))
    if operation in ("add", "subtract", "negate"):
        return ""
    if operation == "multiply":
        return f"it multiplies {noises[0]!r} by {noises[1]!r}" if all(noises) else ""
    if operation == "divide":
        return f"it divides by {noises[1]!r}" if noises[1] else ""
    if operation == "where" and not noises[0]:
        return ""
    if operation in ("where", "less", "less_equal", "equal"):
        return f"{first!r} is in a condition"
    inside = {"power": "a power", "table": "an input"}.get(operation, f"{operation}(...)")
    return f"{first!r} is inside {inside}"


def refuse_white_noise(noisy: Scope, rates: Mapping[str, int]) -> None:
    """`rates` are those of the reactions that jump, by place."""
    graph = noisy.graph
    for name in (name for name, each in noises_in(noisy).items() if each.sd is None):
        readers = graph.dependents(graph.reachable(rates.values()), [noisy.noises[name]])
        if places := [place for place, node in rates.items() if node in readers]:
            raise InputError(
                f"{places[0]} jumps, and the white noise {name!r} would make its rate negative. "
                f'Multiply the rate by a gamma noise, as in noise={{"{name}": "gamma(s)"}}.'
            )


def _walks(scope: Scope) -> dict[str, RandomWalk]:
    return {name: each for name, each in scope.inputs.items() if isinstance(each, RandomWalk)}


def _slope_state(walk: str) -> str:
    return f"{walk} (the walk's slope)"


def add_walks(scope: Scope) -> None:
    for name, walk in _walks(scope).items():
        if walk.kind == "step":
            scope.add_helper(walk_state(name), walk.start)
        else:
            slope = Formulas().name(_slope_state(name))
            scope.add_helper(walk_state(name), walk.start, Formula.of(slope.graph, slope.node))
            scope.add_helper(_slope_state(name), 0.0)


def lower_kicks(scope: Scope, t0: float | None) -> tuple[KickSpec, ...]:
    """A linear walk draws, at each knot, the slope that takes it to the next."""
    graph, kicks = scope.graph, []
    for name, walk in _walks(scope).items():
        if t0 is None:
            raise InputError(
                f"The walk {name!r} counts its knots from t0, so t0 cannot be unknown. Fix t0 at "
                "an early time, and let the initial values be unknown."
            )
        draw = Symbol(graph, graph.add("state", (), len(scope.states)))
        step = Symbol(graph, _spread(scope, walk.sd, f"The walk {name!r}: sd")) * draw
        if walk.kind == "step":
            first, state = t0 + walk.every, walk_state(name)
            after = Symbol(graph, scope.states[state]) + step
        else:
            first, state, after = t0, _slope_state(name), step / walk.every
        states = {**scope.states, state: after.node}
        kicks.append(KickSpec(first, walk.every, integers(list(states.values()))))
    return tuple(kicks)

"""The explicit solver of a pair that the core has made, on its way back there."""

from odevar.definition import Solver


class YieldingSolver(Solver):
    """Gives up on a set, as if out of steps, once the implicit method would be cheaper for it."""

    yields_to_implicit = True

"""Which build made a result."""

from odevar.base.version import VERSION
from odevar.engine.simulation.posterior import Origin, PosteriorRecord
from odevar.native import INSTRUCTION_SET


def origin_of(result: PosteriorRecord) -> Origin:
    return result._origin or Origin(VERSION, INSTRUCTION_SET)

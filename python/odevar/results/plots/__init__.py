"""Figures. These modules import matplotlib, so they are imported only when a plot is asked for."""

from collections.abc import Mapping, Sequence

Names = Sequence[str] | str | None
Experiments = Sequence[str | int] | str | int | None
Truth = Mapping[str, float] | None

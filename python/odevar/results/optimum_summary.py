"""A best fit as a table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from odevar.engine.diagnostics.determination import determination, differing, listed
from odevar.engine.diagnostics.optimum_checks import check_profiles, few_observations
from odevar.engine.objectives import priors_left_out
from odevar.engine.optimiser import criteria
from odevar.engine.optimiser.exploring import examination, shrinkage
from odevar.engine.optimiser.record import OptimumRecord, confirmations, counts_priors, estimated
from odevar.engine.surroundings import PLAUSIBLE_FALL
from odevar.results.profile import Profile
from odevar.results.report.notes import reading_notes
from odevar.results.report.table import Table, number

if TYPE_CHECKING:
    import pandas as pd

_HEADER = ("parameter", "estimate", "sd", "determined")
_MOST_MODES, _MOST_COLUMNS = 8, 5  # in the table of modes
_METHODS = {
    "laplace": "Laplace's approximation",
    "focei": "first-order conditional estimation with interaction (FOCEI)",
    "importance": "importance sampling",
}


class OptimumSummary(Table):
    """Prints as a table, followed by `notes` on what the data determine and any `warnings`."""

    def __init__(self, optimum: OptimumRecord) -> None:
        verdicts, notes = determination(optimum)
        self._entries = [
            *((n, optimum.params[n], optimum.sd[n], words) for n, words in verdicts.items()),
            *((name, value, sd, "") for name, (value, sd) in _derived(optimum).items()),
        ]
        cells = [[name, number(v, sd), number(sd), words] for name, v, sd, words in self._entries]
        own = [name for name in optimum.params if name not in verdicts]
        self._entries += [(name, optimum.params[name], optimum.sd[name], "") for name in own]
        profiles = [Profile(**vars(each)) for each in optimum._profiles.values()]
        notes = [
            _outcome(optimum),
            *_left_out(optimum),
            *_of_population(optimum),
            *_several_modes(optimum),
            *notes,
            *few_observations(optimum),
            *reading_notes(optimum.problem),
            *(note for profile in profiles for note in profile.notes),
        ]
        super().__init__(_HEADER, cells, notes, [*optimum.warnings, *check_profiles(profiles)])
        if len(modes := examination(optimum).modes) > 1:
            names = (differing(optimum) or estimated(optimum.problem))[:_MOST_COLUMNS]
            names.sort(key=list(optimum.params).index)
            rows = [
                [str(i), f"{mode.log_likelihood:.3f}", *(number(mode.params[n]) for n in names)]
                for i, mode in enumerate(modes[:_MOST_MODES], 1)
            ]
            self._add_table(["mode", "log likelihood", *names], rows)

    def to_frame(self) -> pd.DataFrame:
        """One row for each parameter, with every digit."""
        import pandas as pd

        return pd.DataFrame(self._entries, columns=list(_HEADER))


def _outcome(optimum: OptimumRecord) -> str:
    text = f"Log likelihood {optimum.log_likelihood:.3f}"
    if optimum.ofv_error and optimum.approximation is None:
        text += f" (Monte Carlo sd {optimum.ofv_error / 2:.2g})"
    if counts_priors(optimum):
        text += f", and with the log prior {optimum.heights[0]:.3f}"
    if len(optimum.starts) == 1:
        return f"{text}, from one start, which cannot show whether there are other optima."
    reached = f"{confirmations(optimum):,} of {len(optimum.starts):,}"
    return f"{text}, reached by {reached} starts (seed {optimum.seed})."


def _left_out(optimum: OptimumRecord) -> list[str]:
    if not (names := priors_left_out(optimum.problem, optimum.objective)):
        return []
    return [
        f"The parameter table's objective priors on {listed(names)} were left out, since this is "
        'the likelihood\'s optimum. PEtab counts them, and so does objective="petab".'
    ]


def _of_population(optimum: OptimumRecord) -> list[str]:
    if optimum.approximation is None:
        return []
    ofv, of_logs = criteria.ofv(optimum), criteria.ofv_of_logs(optimum)
    error = f" (Monte Carlo sd {optimum.ofv_error:.2g})" if optimum.samples else ""
    logs = f", or {of_logs:.2f} with the logs of the values as data" if of_logs != ofv else ""
    shares = [f"{effect} {share:.0%}" for effect, share in shrinkage(optimum).items()]
    return [
        "That is the marginal likelihood: each subject's own unknowns are summed out by "
        f"{_METHODS[optimum.approximation]}. Their most probable values are in .params and "
        ".to_frame(). The starts keep to where the priors and the pooled data point; with more "
        "`starts`, other optima are tried too.",
        f"OFV {ofv:.2f}{error}{logs}; AIC {criteria.aic(optimum):.2f}; BIC "
        f"{criteria.bic(optimum):.2f}." + f" Shrinkage: {listed(shares)}." * bool(shares),
    ]


def _several_modes(optimum: OptimumRecord) -> list[str]:
    if (count := len(examination(optimum).modes)) == 1:
        return []
    where = f", which differ in {listed(names)}" if (names := differing(optimum)) else ""
    return [
        f"The starts found {count} separate optima within {PLAUSIBLE_FALL} of the best{where}. "
        "The data do not choose between them, and the estimates and standard errors describe only "
        "the first. All are in .modes. Narrow the priors to exclude any that make no sense."
    ]


def _derived(optimum: OptimumRecord) -> dict[str, tuple[float, float]]:
    """The named quantities of the estimates, with their sds."""
    values = optimum.problem.derived({n: np.array([value]) for n, value in optimum.params.items()})
    return {n: (float(values[n][0]), sd) for n, sd in examination(optimum).quantity_sd.items()}

"""What `predict` does with the data of a new experiment."""

import warnings

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.engine.diagnostics.new_subject_checks import check_new_subject
from odevar.engine.simulation.new_subject import conditioned
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.subject_models import has_random_paths
from odevar.engine.simulation.timeline import Setting
from odevar.exceptions import InferenceWarning, InputError


def heeding_data(
    result: PosteriorRecord, setting: Setting, sets: Floats, seed: int, given_data: bool | None
) -> tuple[Setting, Floats]:
    """From the setting and the sets of a prediction that takes no account of them."""
    if not (given_data is None or isinstance(given_data, bool | np.bool_)):
        raise InputError(f"given_data must be True or False, not {shown(given_data)}.")
    if setting.problem is result.problem:
        if given_data is not None and not given_data:
            raise InputError(
                "given_data=False, but the fit has used this experiment's data. For a new subject "
                "in its place, pass experiment=problem.experiments[name]."
            )
        return setting, sets
    if given_data:
        subject = conditioned(result, setting, sets.shape[1], seed)
        for message in check_new_subject(subject, has_random_paths(result)):
            warnings.warn(message, InferenceWarning, stacklevel=3)
        return subject.setting, subject.sets
    if given_data is None and not np.isnan(setting.problem.spec.experiments[0].values).all():
        warnings.warn(
            "The new experiment's data were not used: this predicts any such subject, and not the "
            "one that gave them. Pass given_data=True to condition on them, or False for no note.",
            stacklevel=3,
        )
    return setting, sets

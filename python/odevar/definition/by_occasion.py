"""A parameter with a copy for each occasion: a step input whose values are those copies."""

from collections.abc import Mapping, Sequence

from odevar.definition.experiment import Experiment
from odevar.definition.inputs import Input
from odevar.definition.occasions import ONE_OCCASION
from odevar.definition.parameters import Value
from odevar.definition.symbolic.formula import Formulas
from odevar.exceptions import InputError, did_you_mean


def copy_name(name: str, occasion: str) -> str:
    """Within its experiment, whose name follows as for any parameter of its own."""
    return f"{name}[{occasion}]"


def split_by_occasion(
    experiments: Mapping[str, Experiment],
    names: Sequence[str],
    shared: dict[str, Value],
    local: Mapping[str, dict[str, Value]],
    is_fitted: bool,
) -> dict[str, Experiment]:
    """The experiments with those inputs. The values move from `shared` to the copies in `local`."""
    if not names:
        return dict(experiments)
    found = {subject: each.found_occasions() for subject, each in experiments.items()}
    if is_fitted and not any(found.values()):
        raise InputError(
            "by_occasion: no experiment has occasions. Give the table a column OCC (for another "
            'name, set columns={"OCC": "its name"} in read_nonmem), or say when each starts, as '
            "in ov.Experiment(data, occasions=[0, 168])."
        )
    given = dict.fromkeys([*shared, *(name for own in local.values() for name in own)])
    entries = [entry for name in dict.fromkeys(names) for entry in _entries(name, given, is_fitted)]
    split = {}
    for subject, experiment in experiments.items():
        starts, labels = zip(*found[subject] or ONE_OCCASION, strict=True)
        own, inputs = local[subject], dict(experiment.inputs)
        for name in entries:
            value = own.pop(name, shared.get(name))
            if value is None or name in inputs or name in experiment.define:
                continue
            copies = [copy_name(name, label) for label in labels]
            if taken := [copy for copy in copies if copy in given]:
                raise InputError(f"by_occasion: {taken[0]!r} is already in params. Rename one.")
            own |= dict.fromkeys(copies, value)
            inputs[name] = Input(starts, [*map(Formulas().name, copies)], "step")
        changes = experiment.changes
        changes["inputs"] = inputs
        split[subject] = Experiment(experiment.data, **changes)
    for name in entries:
        shared.pop(name, None)
    return split


def copies_of_each_occasion(given: Experiment, split: Experiment) -> list[dict[str, str]]:
    """For each occasion of an experiment, its copies by the name of what they are copies of."""
    names = [name for name in split.inputs if name not in given.inputs]
    labels = dict.fromkeys(label for _, label in given.found_occasions() or ONE_OCCASION)
    return [{name: copy_name(name, label) for name in names} for label in labels]


def _entries(name: str, given: Mapping[str, None], is_fitted: bool) -> list[str]:
    """The name itself, or those of a vector's entries."""
    entries = [name] if name in given else [each for each in given if each.startswith(f"{name}[")]
    if is_fitted and not entries:
        raise InputError(
            f"by_occasion: {name!r} is not in params.{did_you_mean(name, given)} Give it a prior "
            'there, such as "normal(0, omega_occasion)".'
        )
    return entries

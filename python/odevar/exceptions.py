"""What odevar raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in the user's input. The message names the place, the cause and the way out."""


class InferenceError(RuntimeError):
    """A run that started and could not finish."""


class NoSurvivorsError(InferenceError, InputError):
    """Every particle has weight zero: the model, priors and solver cannot produce the data."""


class InferenceWarning(UserWarning):
    """A result that should not be trusted as it stands."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to a message about an unknown name; empty when nothing is close."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name[:200].casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""

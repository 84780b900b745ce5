"""The errors and warnings that hmmcr raises on purpose."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral


class HmmcrError(ValueError):
    """Input that hmmcr cannot use. The message names the place, the cause and the remedy."""


class DataError(HmmcrError):
    """A file, table or history is malformed, or does not suit the model."""


class ModelError(HmmcrError):
    """A formula, prior, parameter value or family is malformed."""


class HmmcrWarning(UserWarning):
    """A result was produced, but something about it needs a look."""


class ConvergenceWarning(HmmcrWarning):
    """The sampler or optimiser may not have found the answer."""


def warn(message: str, category: type[HmmcrWarning] = HmmcrWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def check_names(kind: str, given: Iterable[object], known: list[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, 1)
            hint = f"did you mean {close[0]!r}? The choices are" if close else "choose from"
            raise ModelError(f"This model has no {kind} {name!r}; {hint} {', '.join(known)}.")


def checked_count(name: str, number: object, least: int = 1) -> int:
    if not isinstance(number, Integral) or int(number) < least:
        raise ModelError(f"{name} is {number!r}; give a whole number, {least} or more.")
    return int(number)


def checked_seed(seed: object) -> int:
    return checked_count("seed", seed, 0)

"""Warnings and errors that tell users what to change."""

import difflib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any, TypeVar, cast

_Wrapped = TypeVar("_Wrapped", bound=Callable[..., Any])

# The most characters of a value that a message shows, which leaves room in a line for the rest.
LONGEST_REPR = 70

# For some of our arguments, what other libraries and textbooks call them.
_OTHER_WORDS = {
    "discount": ("gamma", "beta", "discount_factor", "discount_rate"),
    "horizon": ("T", "H", "N", "steps", "n_steps", "max_steps", "max_episode_steps"),
    "start": ("initial", "initial_state", "init", "s0", "start_state"),
    "terminal": ("absorbing", "done", "terminal_states"),
    "final_rewards": ("terminal_rewards", "terminal_values", "salvage"),
    "prior": ("weights", "belief"),
    "allowed": ("mask", "action_mask"),
    "seed": ("random_state", "rng"),
    "risk": ("alpha", "metric"),
    "episodes": ("n_episodes", "num_episodes"),
}


class WrongKindError(ValueError, TypeError):
    """An unknown keyword, or a value of the wrong type. It is caught as either error."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's program that led here."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_in_this_package(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_in_this_package(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0] == "ramcp_gym"


def check_keywords(caller: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that `caller` does not know, and name the one that was probably meant."""
    known = list(known)
    for keyword in given:
        if keyword in known:
            continue
        synonyms = [name for name in known if keyword in _OTHER_WORDS.get(name, ())]
        meant = synonyms or difflib.get_close_matches(keyword, known, 1)
        advice = f"pass {meant[0]}=" if meant else f"its arguments are {', '.join(known)}"
        raise WrongKindError(f"{caller} has no argument {keyword}; {advice}")


def explains_keywords(function: _Wrapped) -> _Wrapped:
    """Make a function answer an unknown keyword with the one that was probably meant."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: object, **keywords: object) -> object:
        check_keywords(function.__qualname__.removesuffix(".__init__"), keywords, known)
        return function(*args, **keywords)

    return cast(_Wrapped, checked)


def brief(value: object) -> str:
    """Return `value` in one short line, or only its type if it is too long for that."""
    text = " ".join(repr(value).split())
    if len(text) <= LONGEST_REPR:
        return text
    kind = type(value).__name__
    return f"an {kind}" if kind[0] in "AEIOaeio" else f"a {kind}"

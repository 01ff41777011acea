"""The package's errors and warnings, whose advice is worded for whoever called.

A message names a reading option once, as a keyword in backticks: `drop='a'`, or `drop=` without a
value. The command prints that as a flag, and a function as the call of `load_data` that takes it.
"""

import ast
import contextlib
import inspect
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal

Caller = Literal["command", "function", "estimator"]

_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)
_OUR_FILES = f"{Path(__file__).parent}{os.sep}", contextlib.__file__  # The latter decorates.
_OPTION = re.compile(r"""`(?P<name>[a-z_]+)=(?P<value>'(?:\\.|[^'])*'|"[^"]*"|[\w.+-]*)`""")
_SENTENCE_END = re.compile(r"(?<=[.?])\s+(?=[A-Z`])")

# The estimator has only these options, and its own remedies in place of the others.
_ESTIMATOR_OPTIONS = "threshold", "categorical"
_NOT_DATA = "Leave out of X any column that is not data."
_ROWS = "X needs a row for each sample."
_ESTIMATOR_REMEDIES = {
    "missing": "Set missing entries to NaN.",
    "alphabet": "To allow a category that X lacks, list it in a pandas categorical type.",
    "levels": "KBinsDiscretizer cuts real values into levels.",
    "drop": _NOT_DATA,
    "labels": _NOT_DATA,
    "index_column": _NOT_DATA,
    "transpose": _ROWS,
    "column_axis": _ROWS,
    "survey": "Whole weights count rows, and weights that sum to 1 are a survey's.",
    "effort": "nelc.score and nelc.features take this model's run_, and more effort.",
}


class NelcError(ValueError):
    """A mistake in the caller's data, settings or files. The message names the cause."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(reword(part) if isinstance(part, str) else part for part in args))


class NelcWarning(UserWarning):
    """Something was decided for the caller, or a result may not be what it seems."""


class Interrupted(KeyboardInterrupt):
    """Training stopped on a signal, after saving."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def warn_user(message: str) -> None:
    """Issue a `NelcWarning` from the line that called into the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_OUR_FILES):
        level, frame = level + 1, frame.f_back
    warnings.warn(reword(message), NelcWarning, stacklevel=level)


@contextlib.contextmanager
def advising(caller: Caller) -> Iterator[None]:
    """Word advice for this caller, as a context or a decorator. The outermost call decides."""
    token = _caller.set(_caller.get() or caller)
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error) and caller == _caller.get() and not hasattr(error, "__notes__"):
            error.add_note(memory_advice())
        raise
    finally:
        _caller.reset(token)


def option(name: str, value: Any = None, call: str = "Settings") -> str:
    """Spell an option of a later call, such as the next training, for the present caller.

    >>> option("preset", "best"), option("test", call="train")
    ("Settings(preset='best')", 'train(test=...)')
    """
    if _caller.get() == "command":
        return " ".join(as_flags({name: True if value is None else value}))
    return f"{call}({name}={'...' if value is None else repr(value)})"


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether a device ran out of memory, for which XLA has no class of error."""
    return isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


def memory_advice() -> str:
    smaller = ", ".join(map(option, ("models", "hidden", "batch_size")))
    return (
        "The device ran out of memory. Close other programs that use it, such as a notebook, or "
        f"lower one of {smaller}. With JAX_PLATFORMS=cpu in the environment the host's memory is "
        "used, and a stopped run resumes there."
    )


def reword(message: str) -> str:
    """Spell the options in a message for the present caller.

    `load_data` gives both spellings, since its notices stay with the data wherever they are used.

    >>> reword("Give `drop='a b'` or `header=False`.")
    "Give --drop 'a b' (drop='a b') or --no-header (header=False)."
    """
    match _caller.get():
        case "command":
            return _OPTION.sub(_as_flag, message)
        case "function":
            return _OPTION.sub(_as_call, message)
        case "estimator":
            return _for_the_estimator(message)
    return _OPTION.sub(lambda found: f"{_as_flag(found)} ({found[0][1:-1]})", message)


def _as_flag(found: re.Match[str]) -> str:
    value = found["value"] or True
    with contextlib.suppress(ValueError, SyntaxError):  # A placeholder, such as NAME, stays.
        value = ast.literal_eval(found["value"])
    return shlex.join(as_flags({found["name"]: value}))


def _as_keyword(found: re.Match[str]) -> str:
    return f"{found['name']}={found['value'] or '...'}"


def _as_call(found: re.Match[str]) -> str:
    keyword = _as_keyword(found)
    return keyword if found["name"] == "effort" else f"nelc.load_data(..., {keyword})"


def _for_the_estimator(message: str) -> str:
    sentences: list[str] = []
    for at, sentence in enumerate(_SENTENCE_END.split(message)):
        names = [found["name"] for found in _OPTION.finditer(sentence)]
        foreign = [name for name in names if name not in _ESTIMATOR_OPTIONS]
        if not (foreign and at):  # The first sentence names the cause.
            sentences.append(_OPTION.sub(_as_keyword, sentence))
        sentences += [_ESTIMATOR_REMEDIES[name] for name in foreign if name in _ESTIMATOR_REMEDIES]
    return " ".join(dict.fromkeys(sentences))


def as_flags(keywords: Mapping[str, Any]) -> list[str]:
    """Spell Python keywords as the flags of the command.

    >>> as_flags({"drop": ["a", 2], "index_column": False, "labels": None})
    ['--drop', 'a', '--drop', '2', '--no-index-column']
    """
    return [word for item in keywords.items() for word in _flag_words(*item)]


def _flag_words(name: str, value: Any) -> Iterator[str]:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        yield f"--{flag}" if value else f"--no-{flag}"
    elif name == "image_shape" and value:
        yield from (f"--{flag}", *map(str, value))
    elif name == "alphabet" and not isinstance(value, str | None):
        yield from (f"--{flag}", ",".join(map(str, value)))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _flag_words(name, item)
    elif isinstance(value, str) and value.startswith("-") and not value[1:2].isdigit():
        yield f"--{flag}={value}"
    elif value is not None:
        yield from (f"--{flag}", str(value))

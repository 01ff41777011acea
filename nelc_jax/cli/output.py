"""Results go to standard output, and everything else to standard error."""

import os
import sys
import traceback
from typing import Any, TextIO

from cyclopts import CycloptsError

from nelc_jax.errors import Interrupted, NelcError, is_out_of_memory, memory_advice
from nelc_jax.runs.files import json_text

_MOST_ITEMS = 12
_USER_ERROR = 2
_CRASH = 1
_KILLED_BY_SIGNAL = 128
_SIGINT = 2
_SIGPIPE = 13
_unread: set[TextIO] = set()


def _write(text: str, stream: TextIO) -> None:
    """Print a line. A reader that has gone, as `head` does, must not cost the later files."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        _stop_writing(stream)


def _stop_writing(stream: TextIO) -> None:
    _unread.add(stream)
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(message: str) -> None:
    _write(message, sys.stderr)


def mention_idle_accelerator() -> None:
    from nelc_jax.parallel.launch import idle_accelerator

    if message := idle_accelerator():
        say(f"Warning: {message}")


def print_text(text: str) -> None:
    """Print, spelling out what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    _write(text.encode(encoding, "backslashreplace").decode(encoding), sys.stdout)


def code_of_success() -> int:
    """0, or what a shell reports when nobody read the results."""
    return _KILLED_BY_SIGNAL + _SIGPIPE if sys.stdout in _unread else 0


def explain(error: BaseException) -> int:
    """Say why the command ends, and return its exit code."""
    if isinstance(error, BrokenPipeError):
        _stop_writing(sys.stdout)
        return code_of_success()
    if isinstance(error, KeyboardInterrupt):
        say(str(error) or "Stopped.")
        return _KILLED_BY_SIGNAL + (
            error.signal_number if isinstance(error, Interrupted) else _SIGINT
        )
    if is_out_of_memory(error):
        say(f"Error: {memory_advice()} XLA said: {str(error).splitlines()[0]}")
        return _USER_ERROR
    if isinstance(error, NelcError | CycloptsError | OSError | MemoryError):
        say(f"Error: {str(error) or 'out of memory.'}")
        return _USER_ERROR
    say("".join(traceback.format_exception(error)).rstrip())
    return _CRASH


def print_result(result: Any, as_json: bool) -> None:
    print_text(json_text(result.to_dict()).rstrip() if as_json else repr(result))


def print_description(description: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_text(json_text(description).rstrip())
        return
    from nelc_jax.data.dataset import samples_of_variables

    print_text(samples_of_variables(description["rows"], description["columns"]))
    notices = description.pop("notices")
    if categories := description["categories"]:
        del description["convention"]
        if description["ones"] is None:
            del description["ones"]
        alike = all(symbols == categories[0] for symbols in categories)
        sizes = f"up to {max(map(len, categories))} in a column"
        description["categories"] = " ".join(map(repr, categories[0])) if alike else sizes
    description["effective_rows"] = f"{description['effective_rows']:.10g}"
    for name, value in description.items():
        if isinstance(value, dict):
            value = [f"{label!r} ({count})" for label, count in value.items()]
        elif isinstance(value, list):
            value = [repr(item) for item in value]
        if isinstance(value, list):
            value = ", ".join([*value[:_MOST_ITEMS], "..."][: len(value)])
        print_text(f"{name.replace('_', ' '):17}{'none' if value is None else value}")
    for notice in notices:
        print_text(f"- {notice}")

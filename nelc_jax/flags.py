"""Python keywords as the flags of the command."""

from collections.abc import Iterator, Mapping
from typing import Any


def as_flags(keywords: Mapping[str, Any]) -> list[str]:
    """
    >>> as_flags({"drop": ["a", 2], "index_column": False, "labels": None})
    ['--drop', 'a', '--drop', '2', '--no-index-column']
    """
    return [word for item in keywords.items() for word in _words(*item)]


def _words(name: str, value: Any) -> Iterator[str]:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        yield f"--{flag}" if value else f"--no-{flag}"
    elif name == "image_shape" and value:
        yield from (f"--{flag}", *map(str, value))
    elif name == "alphabet" and not isinstance(value, str | None):
        yield from (f"--{flag}", ",".join(map(str, value)))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _words(name, item)
    elif isinstance(value, str) and value.startswith("-") and not value[1:2].isdigit():
        yield f"--{flag}={value}"
    elif value is not None:
        yield from (f"--{flag}", str(value))

"""What keeps programs and pickles working that treat `Settings` as a plain data class.

`dataclasses.replace` is promised to do what `Settings.replace` does, which takes a patched
`__init__`. Nothing in the package relies on that.
"""

from functools import wraps
from inspect import signature
from itertools import takewhile
from typing import Any, TypeVar

from nelc_jax.training.presets import LATER_SETTINGS

_Class = TypeVar("_Class")


class RemembersNames:
    """Keeps which settings were named out of `vars`, which holds the settings alone."""

    __slots__ = ("_names",)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_names": named_settings(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in (LATER_SETTINGS | state).items():
            object.__setattr__(self, name, value)


def named_settings(settings: RemembersNames) -> tuple[str, ...]:
    """Those that were given and not derived. If that was not recorded, all count as given."""
    return getattr(settings, "_names", None) or tuple(vars(settings))


def derives_afresh_on_replace(cls: type[_Class]) -> type[_Class]:
    """Make `dataclasses.replace` start from the settings that were named, not from all values.

    It passes the changes first, and then the other fields in order. `_named` is the first field,
    so it marks the end of the changes, even of those that happen to equal the old value.
    """
    initialise = cls.__init__

    @wraps(initialise)
    def from_named(self: Any, **values: Any) -> None:
        if (named := values.get("_named")) is not None:
            changed = takewhile(lambda name: name != "_named", values)
            values = {name: values[name] for name in (*named, *changed)}
        initialise(self, **values)

    whole = signature(initialise)
    shown = [item for item in whole.parameters.values() if item.name != "_named"]
    from_named.__signature__ = whole.replace(parameters=shown)  # type: ignore[attr-defined]
    cls._named = property(named_settings)  # type: ignore[attr-defined]
    cls.__init__ = from_named  # type: ignore[assignment,method-assign]
    return cls

"""The rows, the member, the seed and the effort that a call asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from nelc_jax.data import Dataset
from nelc_jax.data.load import read
from nelc_jax.data.options import Options
from nelc_jax.errors import NelcError
from nelc_jax.inference.steady_state import SteadyState, is_tied
from nelc_jax.models.params import Params, has_diverged
from nelc_jax.runs.cache import cached_steady_state
from nelc_jax.runs.run import Run, expected_rows, provenance_of
from nelc_jax.training.limits import refuse_missing_for_rbm
from nelc_jax.training.settings import checked_number


class Asking(NamedTuple):
    """Whom to ask, and how hard."""

    member: int | None
    seed: int
    effort: int = 1


class _MayBeTrapped(Protocol):
    @property
    def trapped(self) -> bool: ...


_View = TypeVar("_View", bound=_MayBeTrapped)


def as_given(run: Run, data: Any) -> Dataset:
    """New rows in their own order and symbols, in which the answer goes back."""
    return read(data, Options(expected=expected_rows(run), verbatim=True))


def checked_seed(seed: int) -> int:
    return checked_number("seed", seed, int, 0, 2**32 - 1)


def checked_effort(effort: int) -> int:
    return checked_number("effort", effort, int, 1, 1024)


def refuse_missing_for_rbms(run: Run, *sets: Dataset | None) -> None:
    if any(is_tied(run.member(index)) for index in range(len(run))):
        for data in filter(None, sets):
            refuse_missing_for_rbm(data)


def sound_member(run: Run, member: int) -> Params:
    params = run.member(member)
    if has_diverged(params):
        raise NelcError(f"Member {member} diverged in training. Choose another member.")
    return params


def sound_members(run: Run) -> list[int]:
    """List the members that have not diverged, the best on the training rows first."""
    sound = [index for index in provenance_of(run).ranking if not has_diverged(run.member(index))]
    if not sound:
        raise NelcError("Every member diverged in training. Train with a lower learning rate.")
    return sound


def steady_state_of(run: Run, member: int, seed: int) -> SteadyState:
    sound_member(run, member)
    return cached_steady_state(run, member, checked_seed(seed))


def choose_member(run: Run, asking: Asking, view: Callable[[int], _View]) -> tuple[int, _View]:
    """Take the given member, or the best on the training rows that is not trapped if any is."""
    if asking.member is not None:
        return asking.member, view(asking.member)
    sound = sound_members(run)
    for index in sound:
        candidate = view(index)
        if len(sound) == 1 or not candidate.trapped:
            return index, candidate
    return sound[0], view(sound[0])

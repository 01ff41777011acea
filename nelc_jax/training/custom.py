"""A start, an optimiser or a gradient rule of the caller's own."""

import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import optax

from nelc_jax.errors import NelcError, option
from nelc_jax.models.params import Params
from nelc_jax.training.rules.base import GradientRule, Rule
from nelc_jax.training.rules.exact import exact_rule
from nelc_jax.training.rules.guided import guided_rule
from nelc_jax.training.rules.ordered import ordered_rule
from nelc_jax.training.rules.posterior import posterior_rule
from nelc_jax.training.rules.rbm import cd_rule, pcd_rule, rbm_exact_rule
from nelc_jax.training.rules.two_step import two_step_rule
from nelc_jax.training.settings import Settings, named_values

# The model and the gradient that each public rule stands for.
_KERNELS: dict[Rule, tuple[str, str]] = {
    two_step_rule: ("nelc", "two-step"),
    exact_rule: ("nelc", "exact"),
    posterior_rule: ("nelc", "posterior"),
    guided_rule: ("nelc", "guided"),  # type: ignore[dict-item]
    ordered_rule: ("nelc", "ordered"),
    cd_rule: ("rbm", "cd"),
    pcd_rule: ("rbm", "pcd"),
    rbm_exact_rule: ("rbm", "exact"),
}
# The settings that reach training only as a rule's argument.
_ARGUMENT_OF = {"chain_length": "steps", "final_chain_length": "steps", "initial_power": "power"}
_ARGUMENT_OF |= {name: name for name in ("sweeps", "echo", "sparsity", "memory")}
_OF_RMSPROP = "learning_rate", "final_rate_fraction", "warmup", "rms_decay", "rms_eps"
_OF_THE_START = "init_scale", "bias_from_data", "hidden_bias"


# Compared by identity, so that a function whose globals have changed is traced again.
@dataclass(frozen=True, eq=False)
class Custom:
    """What `train` was given beside the settings."""

    init: Params | None = None  # with an axis of members
    optimizer: optax.GradientTransformation | None = None
    rule: Rule | GradientRule | None = None

    def __post_init__(self) -> None:
        has_update = all(hasattr(self.optimizer, name) for name in ("init", "update"))
        if self.optimizer is not None and not has_update:
            raise NelcError("optimizer must be an optax optimiser, such as optax.adam(0.01).")
        if self.rule is not None and not callable(self._function):
            raise NelcError("rule must be a function, or a kernels.GradientRule of two functions.")

    @property
    def has_code(self) -> bool:
        return self.optimizer is not None or self.rule is not None

    @property
    def _function(self) -> Any:
        return self.rule.step if isinstance(self.rule, GradientRule) else self.rule

    @property
    def _stands_for(self) -> tuple[str, str] | None:
        function = getattr(self._function, "func", self._function)
        return next((kind for kernel, kind in _KERNELS.items() if kernel is function), None)

    def _is_passed(self, name: str, is_offered: bool = True) -> bool:
        """Tell whether the rule gets this argument from the run. Its own values are kept."""
        parameters = inspect.signature(self._function).parameters
        if name in getattr(self._function, "keywords", ()):
            return False
        if name not in parameters:
            return is_offered and any(own.kind == own.VAR_KEYWORD for own in parameters.values())
        return bool(self._stands_for) or parameters[name].default is inspect.Parameter.empty

    def in_place_of(self, usual: GradientRule, step: Any) -> GradientRule:
        """Return the caller's rule, with the arguments and by default the state of the usual."""
        if self.rule is None:
            return usual
        offered = getattr(usual.step, "keywords", {})
        arguments = {
            name: value
            for name, value in (offered | {"step": step}).items()
            if self._is_passed(name, name in offered)
        }
        init = self.rule.init if isinstance(self.rule, GradientRule) else usual.init
        return GradientRule(init, partial(self._function, **arguments))

    def fit_settings(self, settings: Settings) -> Settings:
        """Fill in the settings that these objects imply. Refuse those that they would ignore."""
        named, implied, unused = named_values(settings), dict[str, Any](), dict[str, str]()
        if self.init is not None:
            members, _, hidden = self.init.w.shape
            implied |= {"hidden": hidden, "past": self.init.past}
            implied |= {"models": members} if members > 1 else {}
            unused |= dict.fromkeys(_OF_THE_START, "init")
        if self.optimizer is not None:
            unused |= dict.fromkeys(_OF_RMSPROP, "optimizer")
        if self.rule is not None:
            implied |= zip(("model", "gradient"), self._stands_for or (), strict=False)
            unused |= {
                name: "rule" for name, own in _ARGUMENT_OF.items() if not self._is_passed(own)
            }
            has_own_state = isinstance(self.rule, GradientRule) or self._stands_for == (
                "nelc",
                "exact",
            )
            if has_own_state and not self._is_passed("draws", False):
                unused["chains"] = "rule"
        if named.get("model") == "nelc":  # The default model counts as named.
            del named["model"]
        for name, value in named.items():
            if implied.get(name, value) != value:
                raise NelcError(
                    f"{option(name, value)} does not fit the given init or rule, which has "
                    f"{name} = {implied[name]!r}. Leave it out."
                )
            if name in unused:
                raise NelcError(
                    f"{option(name, value)} would have no effect beside your own {unused[name]}. "
                    "Leave it out."
                )
        settings = settings.replace(**implied) if implied else settings
        tied = self.init is None or np.array_equal(self.init.w_bar, self.init.w.swapaxes(1, 2))
        if settings.model == "rbm" and not tied:
            raise NelcError("An RBM starts from tied weights. Give kernels.tie_weights(init).")
        return settings


NOTHING_CUSTOM = Custom()


def is_idle(name: str, settings: Settings) -> bool:
    """Tell whether a setting is an argument that the settings' own rule does not take."""
    rule = next(
        own for own, kind in _KERNELS.items() if kind == (settings.model, settings.gradient)
    )
    return name in _ARGUMENT_OF and _ARGUMENT_OF[name] not in inspect.signature(rule).parameters

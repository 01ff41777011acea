"""How the quick tier compiles. Most of its programs take far longer to compile than to run."""

import os

import jax

from nelc_jax.parallel import jit
from nelc_jax.parallel.devices import FUSE_LOOPS, cpu_compiler_options
from nelc_jax.training import ensemble

# `make test-slow` sets XLA_FLAGS itself, and then everything is compiled as it is for users.
QUICK_FLAGS = (
    f"--xla_backend_optimization_level=1 {FUSE_LOOPS},xla_cpu_disable_new_fusion_emitters=true"
)


def _unoptimised_options(is_small):
    plain = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return {name: plain.get(name, value) for name, value in cpu_compiler_options(is_small).items()}


def optimise(wanted):
    """Unoptimised code compiles three times as fast, runs a quarter as fast, and rounds otherwise.

    This holds for what is compiled from now on, and only in the quick tier.
    """
    if os.environ.get("XLA_FLAGS") == QUICK_FLAGS:
        jax.config.update("jax_disable_most_optimizations", not wanted)
        for module in (jit, ensemble):
            module.cpu_compiler_options = cpu_compiler_options if wanted else _unoptimised_options

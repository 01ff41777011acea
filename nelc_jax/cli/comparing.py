"""`nelc compare`."""

from collections.abc import Sequence
from pathlib import Path

from nelc_jax.cli.options import ReadOptions
from nelc_jax.cli.output import print_result, say
from nelc_jax.reports import comparison


def compare(
    real: str,
    samples: str,
    test: str | None,
    as_json: bool,
    figures: Path | None,
    formats: Sequence[str],
    seed: int,
    max_rows: int,
    reading: ReadOptions,
) -> None:
    data = reading.load(real)
    made, held = (source and reading.load_beside(source, data) for source in (samples, test))
    result = comparison.compare(data, made, test=held, seed=seed, max_rows=max_rows)
    print_result(result, as_json)
    if figures is not None:
        from nelc_jax import plots
        from nelc_jax.plots.files import write_figure

        write_figure(plots.samples(result), figures / "samples", formats)
        say(f"The figure is in {figures}")

"""The table of members, as text and as HTML."""

import io
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from nelc_jax.analysis.results import MemberScore

_HEADINGS = {
    "log_likelihood": "log-lik.",
    "test_log_likelihood": "test log-lik.",
    "entropy_production": "sigma",
    "chain_entropy_production": "chain sigma",
    "decorrelation_time": "tau",
    "mean_diagonal": "diagonal",
    "kl": "KL",
    "kl_nearest": "KL nearest",
    "sampling_gain": "gain",
}
_LONGEST_CYCLE_SHOWN = 6
_RULED = rich.box.Box("    \n    \n----\n    \n----\n----\n    \n    \n", ascii=True)


class Table(NamedTuple):
    """Cells are plain text, never markup. The last row is a summary."""

    headings: list[str]
    rows: list[list[str]]
    footnotes: list[str]

    def text(self) -> str:
        table = rich.table.Table(box=_RULED, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False)
        for heading in self.headings:
            table.add_column(heading, justify="right", no_wrap=True)
        for index, row in enumerate(self.rows):
            table.add_row(*map(Text, row), end_section=index == len(self.rows) - 2)
        buffer = io.StringIO()
        Console(file=buffer, width=10_000, force_jupyter=False, color_system=None).print(table)
        return "\n".join([*map(str.rstrip, buffer.getvalue().splitlines()), *self.footnotes])

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = line("th", self.headings) + "".join(line("td", row) for row in self.rows)
        return f"<table>{body}</table><p>{'<br>'.join(map(escape, self.footnotes))}</p>"


def with_error(value: float | None, error: float | None = None) -> str:
    """A number with its standard error in the last digits.

    >>> with_error(-145.372, 0.021), with_error(12345.0, 560.0), with_error(None)
    ('-145.37(2)', '1.23(6)e4', '-')
    """
    if value is None or math.isnan(value):
        return "-"
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return f"{value:.6g}" if abs(value) >= 100 else f"{value:.4g}"
    # float32 arithmetic leaves no more than about six digits, whatever the sampling error.
    error = max(error, 2e-6 * abs(value))
    size = max(abs(value), error)
    power = math.floor(math.log10(size)) if size < 1e-3 or error >= 10 else 0
    value, error = value / 10**power, error / 10**power
    decimals = max(-math.floor(math.log10(error)), 0)
    text = f"{value:.{decimals}f}({round(error * 10**decimals)})"
    return f"{text}e{power}" if power else text


def printable(text: str) -> str:
    """A label with its control characters spelled out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _main_cycle(member: MemberScore) -> str:
    for cycle in getattr(member, "cycles", None) or ():
        nodes = cycle.classes or [f"z{state}" for state in cycle.states]
        if len(nodes) == getattr(member, "dominant_period", None):
            shown = [*map(printable, nodes[:_LONGEST_CYCLE_SHOWN]), "..."][: len(nodes)]
            return " -> ".join(shown)
    return "-"


def member_table(
    members: Sequence[MemberScore], medians: Mapping[str, float | None], best: int | None
) -> Table:
    def unresolved(name: str) -> bool:
        return any(member.notes.get(name, "").startswith("too long") for member in members)

    names = [name for name in medians if medians[name] is not None or unresolved(name)]
    if medians.get("mean_diagonal") is not None:
        names.remove("chain_entropy_production")
    rows = []
    for member in members:
        mark = " (diverged)" * member.diverged + " (trapped)" * bool(member.trapped)
        mark += " *" if member.member == best else "  "
        cells = [
            "too long"
            if member.notes.get(name, "").startswith("too long")
            else with_error(getattr(member, name), getattr(member, f"{name}_stderr"))
            for name in names
        ]
        rows.append([f"{member.member}{mark}", *cells, _main_cycle(member)])
    summary = [with_error(medians[name]) for name in names]
    if "decorrelation_time" in names and medians["decorrelation_time"] in (None, math.inf):
        summary[names.index("decorrelation_time")] = "too long"
    rows.append(["median", *summary, ""])
    headings = ["member", *(_HEADINGS[name] for name in names), "main cycle"]
    if all(row[-1] == "-" for row in rows[:-1]):
        headings, rows = headings[:-1], [row[:-1] for row in rows]
    return Table(headings, rows, _footnotes(members, best))


def _footnotes(members: Sequence[MemberScore], best: int | None) -> list[str]:
    notes = ["Nats and steps. Brackets hold the estimator's standard error in the last digits."]
    if best is not None:
        member = members[best]
        methods = sorted({item.log_likelihood_method or "" for item in members} - {""})
        bound = "a lower bound, " if member.log_likelihood_is_lower_bound else ""
        among = " of the untrapped" * (not member.trapped and any(item.trapped for item in members))
        notes.append(f"* Best log-likelihood{among} ({bound}method: {', '.join(methods)}).")
        if (row_error := member.log_likelihood_row_stderr) is not None and row_error > 0:
            notes[-1] += f" The choice of rows adds an error of {row_error:.2g}."
        if member.log_likelihood_is_lower_bound and member.log_likelihood_gap:
            notes.append(
                f"The truth may lie about {member.log_likelihood_gap:.2g} above that bound."
            )
        if "log_likelihood" in member.notes:
            notes.append(f"The log-likelihood is {member.notes['log_likelihood']}.")
    for name in ("entropy_production", "sampling_gain"):
        reasons = {member.notes.get(name, "needs") for member in members if not member.diverged}
        notes += [
            f"No {_HEADINGS[name]}: {why}."
            for why in sorted(reasons)
            if not why.startswith("needs")
        ]
    return notes

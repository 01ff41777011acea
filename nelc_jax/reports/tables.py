"""The table of members, as text and as HTML."""

import io
import math
import statistics
from collections.abc import Mapping, Sequence
from html import escape
from itertools import compress
from typing import NamedTuple

import rich.box
import rich.table
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from nelc_jax.analysis.results import MemberScore

_HEADINGS = {
    "log_likelihood": "log-lik.",
    "test_log_likelihood": "test log-lik.",
    "arrow_of_time": "arrow",
    "entropy_production_bound": "bound",
    "entropy_production": "sigma",
    "chain_entropy_production": "chain sigma",
    "decorrelation_time": "tau",
    "mean_diagonal": "diagonal",
    "kl": "KL",
    "kl_nearest": "KL nearest",
    "sampling_gain": "gain",
}
WIDTH = 100
_LEAST_NEEDED = (
    "diagonal",
    "chain sigma",
    "KL nearest",
    "gain",
    "main cycle",
    "own cycle",
    "KL",
    "tau",
)
_LONGEST_CYCLE_SHOWN, _LONGEST_NODE = 6, 16
_RULED = rich.box.Box("    \n    \n----\n    \n----\n----\n    \n    \n", ascii=True)


class Table(NamedTuple):
    """Cells are plain text, never markup."""

    headings: list[str]
    rows: list[list[str]]
    footnotes: list[str]
    summary_rows: int = 0  # at its end
    sentences: Sequence[str] = ()

    def text(self) -> str:
        """Within the width of a terminal, if need be without the columns that matter least."""
        table = self
        # A lone KL stays longer than a second one.
        order = sorted(
            _LEAST_NEEDED, key=lambda of: of == "KL nearest" and "KL" not in self.headings
        )
        for heading in (*order, None):
            lines = table._grid()
            if max(map(cell_len, lines)) <= WIDTH or heading is None:
                break
            table = table._without(heading)
        notes = list(self.footnotes)
        if lost := [heading for heading in self.headings if heading not in table.headings]:
            notes.append(f"No room for: {', '.join(lost)}. See --json or to_frame().")
        lines += (line for note in notes for line in wrapped(note))
        return "\n".join([*lines, *bulleted(self.sentences)])

    def _without(self, heading: str) -> "Table":
        kept = [name != heading for name in self.headings]
        headings, *rows = (list(compress(row, kept)) for row in (self.headings, *self.rows))
        return self._replace(headings=headings, rows=rows)

    def _grid(self) -> list[str]:
        table = rich.table.Table(box=_RULED, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False)
        for heading in self.headings:
            table.add_column(heading, justify="right", no_wrap=True)
        for index, row in enumerate(self.rows):
            ends = self.summary_rows > 0 and index == len(self.rows) - self.summary_rows - 1
            table.add_row(*map(Text, row), end_section=ends)
        buffer = io.StringIO()
        Console(file=buffer, width=10_000, force_jupyter=False, color_system=None).print(table)
        return list(map(str.rstrip, buffer.getvalue().splitlines()))

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)

        rows = line("th", self.headings), *(line("td", row) for row in self.rows)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        findings = f"<ul>{line('li', self.sentences)}</ul>" * bool(self.sentences)
        return f"<table>{body}</table><p>{'<br>'.join(map(escape, self.footnotes))}</p>{findings}"


def wrapped(text: str, width: int = WIDTH) -> list[str]:
    return [line.plain.rstrip() for line in Text(text).wrap(Console(file=io.StringIO()), width)]


def bulleted(sentences: Sequence[str]) -> list[str]:
    """After a blank line, if there are any."""
    parts = (enumerate(wrapped(sentence, WIDTH - 2)) for sentence in sentences)
    return [""] * bool(sentences) + [
        f"{' ' if at else '-'} {line}" for part in parts for at, line in part
    ]


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.001 else f"{share:.1%}".replace(".0%", "%")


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


def main_cycle(member: MemberScore) -> str:
    for cycle in getattr(member, "cycles", None) or ():
        nodes = cycle.classes or [f"z{state}" for state in cycle.states]
        if len(nodes) == getattr(member, "dominant_period", None):
            names = map(printable, nodes[:_LONGEST_CYCLE_SHOWN])
            short = (
                of if len(of) <= _LONGEST_NODE else f"{of[: _LONGEST_NODE - 3]}..." for of in names
            )
            return " -> ".join([*short, "..."][: len(nodes)])
    return "-"


def member_table(
    members: Sequence[MemberScore],
    medians: Mapping[str, float | None],
    best: int | None,
    follows_paper: bool,
    is_bootstrapped: bool,
) -> Table:
    def unresolved(name: str) -> bool:
        return any(member.notes.get(name, "").startswith("too long") for member in members)

    names = [name for name in medians if medians[name] is not None or unresolved(name)]
    if medians.get("mean_diagonal") is not None:
        names.remove("chain_entropy_production")
    if not follows_paper and "kl" in names:
        names.remove("kl")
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
        rows.append([f"{member.member}{mark}", *cells, main_cycle(member)])
    summary = [with_error(medians[name]) for name in names]
    if "decorrelation_time" in names and medians["decorrelation_time"] in (None, math.inf):
        summary[names.index("decorrelation_time")] = "too long"
    rows.append(["median", *summary, ""])
    notes = _footnotes(members, best)
    if is_bootstrapped:
        rows.append(["spread", *(_spread(members, name) for name in names), ""])
        notes.append("Spread: the members' standard deviation, from their rows and starts.")
    headings = ["member", *(_HEADINGS[name] for name in names), "main cycle"]
    if all(row[-1] == "-" for row in rows[: len(members)]):
        headings, rows = headings[:-1], [row[:-1] for row in rows]
    return Table(headings, rows, notes, summary_rows=len(rows) - len(members))


def _spread(members: Sequence[MemberScore], name: str) -> str:
    values = [getattr(member, name) for member in members if not member.diverged]
    if len(values) < 2 or not all(value is not None and math.isfinite(value) for value in values):
        return "-"
    return f"{float(f'{statistics.stdev(values):.2g}'):g}"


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
    phased = [of for of in members if getattr(of, "phase_frequencies", None) is not None]
    if any(getattr(member, "phase_currents_stderr", None) is None for member in phased):
        notes.append(
            "With no labels, the gain and the cycle are of each member's own phases: A, B, ..."
        )
    for name in ("entropy_production", "sampling_gain"):
        reasons = {member.notes.get(name, "needs") for member in members if not member.diverged}
        notes += [
            f"No {_HEADINGS[name]}: {why}."
            for why in sorted(reasons)
            if not why.startswith("needs")
        ]
    return notes

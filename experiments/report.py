"""Tables and figures, in one style for every experiment."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper's five methods, in colours from Okabe and Ito's palette for colour-blind readers.
METHOD_COLOURS = {
    "discrete": "#0072B2",
    "sampled": "#D55E00",
    "integrated": "#009E73",
    "hybrid_sampled": "#E69F00",
    "hybrid_integrated": "#CC79A7",
}

Row = Mapping[str, object]


def write_table(
    path: Path, rows: Sequence[Row], *, show: bool = False, hidden: Sequence[str] = ()
) -> None:
    """Write rows as CSV; with `show`, also print the columns that are not `hidden` as Markdown."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    if show:
        columns = [column for column in columns if column not in hidden]
        cells = [[_cell(row.get(column, "")) for column in columns] for row in rows]
        lines = [columns, ["---"] * len(columns), *cells]
        print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure, sized in inches, that needs no display."""
    from matplotlib.figure import Figure  # which tables do without

    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)

"""Format the rows of compare.py: with targets for developers, and without for users.

In docs/benchmarks.md, a comment `<!-- peers: pattern -->` or
`<!-- yardsticks: pattern -->` heads the table of the rows of that kind whose workload
starts with the regular expression.
"""

import json
import re
from pathlib import Path

from .common import Row

ROOT = Path(__file__).resolve().parents[1]
SAVED = ROOT / "build" / "benchmarks"

# The problems in the chart, and the pattern of each one's rows.
PROBLEMS = {
    "Total variation on a chain": "prox_tv1d",
    "Total variation on a graph": "prox_tv_graph|GraphSolver.path",
    "Total variation on an image": "prox_tv_grid",
    "Isotropic total variation": "prox_tv_isotropic",
    "Sorted L1": "prox_sorted_l1",
    "Convex clustering, all pairs": "clusterpath, n",
    "Convex clustering, neighbours": "clusterpath, L",
    "Dendrogram on a graph": "cluster_tree, L1",
    "Nearest neighbours": "Graph.knn",
    "Change points": "segment",
    "Fused lasso regression": "FusedLasso",
    "SLOPE": "Slope",
    "Graphical lasso": "graphical lasso",
    "Joint graphical lasso": "joint_precision",
}


def amount(value: float, unit: str) -> str:
    if unit == "s":
        for scale, name in ((1e-6, "µs"), (1e-3, "ms")):
            if value < 999.5 * scale:
                return f"{value / scale:.3g} {name}"
    return f"{value:,.0f} {unit}" if value >= 999.5 else f"{value:.3g} {unit}"


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 9.95 else f"{ratio:#.2g}×"


def scientific(difference: float | None) -> str:
    return "" if difference is None else f"{difference:.0e}" if difference else "0"


def line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def line_with_target(row: Row) -> str:
    cells = row.workload, amount(row.ours, row.unit), row.peer_name
    if row.peer is None:
        return line(*cells, "skipped", "", "", "")
    ratio, target = f"{row.ratio:.3g}{' as much' if row.is_yardstick else ''}", ""
    if row.target is not None:
        met = row.ratio <= row.target if row.is_yardstick else row.ratio >= row.target
        sign = "≤" if row.is_yardstick else "≥"
        target = f"{sign} {row.target:.3g}, {'met' if met else '**missed**'}"
    peer = amount(row.peer, row.unit)
    return line(*cells, peer, ratio, target, scientific(row.difference))


def peer_table(rows: list[Row]) -> list[str]:
    """Return a line for each workload, with a column for each peer."""
    peers = list(dict.fromkeys(row.peer_name for row in rows))
    has_differences = any(row.difference is not None for row in rows)
    columns = ["fusedprox", *peers, *["Difference"] * has_differences]
    lines = [line("Workload", *columns), line("---", *["--:"] * len(columns))]
    for workload in dict.fromkeys(row.workload for row in rows):
        own = [row for row in rows if row.workload == workload]
        cells = {"fusedprox": amount(own[0].ours, "s")}
        for row in own:
            cells[row.peer_name] = f"{amount(row.peer, 's')} (**{times(row.ratio)}**)"
        differences = [row.difference for row in own if row.difference is not None]
        cells["Difference"] = scientific(max(differences, default=None))
        lines.append(line(workload, *(cells.get(column, "") for column in columns)))
    return lines


def yardstick_table(rows: list[Row]) -> list[str]:
    lines = [
        line("Workload", "fusedprox", "Multiple", "Of this yardstick"),
        line("---", "--:", "--:", "---"),
    ]
    for row in rows:
        ours, yardstick = amount(row.ours, row.unit), amount(row.peer, row.unit)
        lines.append(
            line(row.workload, ours, times(row.ratio), f"{row.peer_name}: {yardstick}")
        )
    return lines


def draw_chart(rows: list[Row], path: Path) -> None:
    """Draw each problem's ratios to other libraries, leaving out the means."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.6), layout="constrained")
    axes, labels = figure.subplots(), []
    for k, (problem, pattern) in enumerate(PROBLEMS.items()):
        own = [row for row in rows if re.match(pattern, row.workload)]
        own = [row for row in own if not row.is_yardstick and not row.is_mean]
        ratios = [row.ratio for row in own]
        peers = dict.fromkeys(row.peer_name for row in own)
        labels.append(f"{problem}\nbeside {', '.join(peers)}")
        ends = dict.fromkeys([min(ratios), max(ratios)])
        axes.plot(list(ends), [k] * len(ends), color="#b9d3ea", linewidth=7)
        axes.plot(ratios, [k] * len(ratios), "o", color="#14568c", markersize=4)
        text = " to ".join(map(times, ends))
        axes.annotate(text, (max(ends), k), (9, -3.5), textcoords="offset points")
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log")
    axes.set_xlim(right=4 * axes.get_xlim()[1])
    axes.xaxis.set_major_formatter("{x:,g}×")
    axes.set_xlabel("The peer's time over ours: right of the line, fusedprox is faster")
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    axes.tick_params(left=False)
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    axes.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def write_page() -> None:
    saved = "".join(path.read_text() for path in sorted(SAVED.glob("*.jsonl")))
    rows = [Row(**json.loads(text)) for text in saved.splitlines()]
    rows = [row for row in rows if row.peer is not None]

    def table(match: re.Match[str]) -> str:
        comment, kind, pattern = match.groups()
        is_yardstick = kind == "yardsticks"
        own = [row for row in rows if re.match(pattern, row.workload)]
        own = [row for row in own if row.is_yardstick == is_yardstick]
        if not own:
            raise ValueError(f"no saved row belongs under {comment}")
        lines = yardstick_table(own) if is_yardstick else peer_table(own)
        return "\n".join([comment, "", *lines, ""])

    page = ROOT / "docs" / "benchmarks.md"
    place = r"(<!-- (peers|yardsticks): (.*) -->)\n(?:\n(?:\|.*\n)+)?"
    page.write_text(re.sub(place, table, page.read_text("utf-8")), "utf-8")
    draw_chart(rows, ROOT / "docs" / "images" / "benchmarks.png")

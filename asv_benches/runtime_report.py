"""Run the benchmark RuntimeTable, and write docs/runtime-table.md and its plot."""

import argparse
import importlib
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
MOST_RUNS = 30
NAMES = {
    "carp": "CARP",
    "flsa": "FLSA",
    "admm": "ADMM",
    "ama": "AMA",
    "fusion": "FUSION",
    "cpaint": "C-PAINT",
}
#: The paper's mean seconds, for as many sizes as each method finished.
PAPER = {
    "carp": [0.32, 232.5],
    "flsa": [0.04, 3.4, 35.6],
    "admm": [0.07, 4.9, 50.8],
    "ama": [0.07, 3.3, 42.7],
    "fusion": [5e-4, 4e-3, 1.2e-2, 0.33, 1.1, 27.7],
    "cpaint": [9.7e-4, 3.8e-3, 8.9e-3, 0.15, 0.41, 5.6],
}

PAGE = """\
# The runtime table

This page helps you choose the `method` of `clusterpath`, by timing six methods on one
problem. The problem is [L1 convex clustering](clustering.md) of n points in the plane,
with all pairs, at ten lams evenly spaced up to the one that gives one cluster. The
points lie around three centres, and the columns are standardised. C-PAINT and FUSION
solve only this problem, and the other four also take
[any graph](weighted-clustering.md).

Each figure is a whole call of `clusterpath(X, lams, method=..., n_threads=1)`.
`make table` measures them and writes this page. This copy was measured on
{machine}.

![Time against n for each method, on logarithmic axes](images/runtime-table.png)

## Seconds

Each cell has the mean and, in brackets, the standard error of {runs} runs on the same
data. A slow cell has the runs that fit in {cell_seconds:g} s, and says how many.
A cell marked \\* was skipped: one run would take over {gib:g} GiB or, by extrapolation
from n = 500, over {run_seconds:g} s.

The rows marked "paper" are the means of Zhang, Chen and Terada, "Dynamic visualization
for L1 fusion convex clustering in near-linear time" (UAI 2021, supplement, table 1).
**They come from another machine** and other programs, and the supplement does not give
its data or lams. Compare how they grow, not their ratio to ours. Their \\* means that
the run did not finish in reasonable time.

{times}

## Error

Each cell has the largest error of any centroid against SciPy's isotonic regression, in
standard deviations of the data. ADMM and AMA stop at the default `tol`. CARP is
approximate by design, and the others are exact.

{errors}
"""


class Cell(NamedTuple):
    seconds: list[float]
    error: float


Table = dict[str, dict[int, Cell]]


def measure(benchmark: Any, method: str, n: int, cell_seconds: float) -> Cell:
    """Run one cell; NotImplementedError means that it is beyond a budget."""
    benchmark.setup(method, n)
    seconds: list[float] = []
    while len(seconds) <= MOST_RUNS and sum(seconds + seconds[-1:]) <= cell_seconds:
        start = time.perf_counter()
        benchmark.time_path(method, n)
        seconds.append(time.perf_counter() - start)
    # Where there is a run to spare, the first only warms the caches.
    return Cell(seconds[-MOST_RUNS:], benchmark.track_error(method, n))


def format_time(cell: Cell) -> str:
    runs = len(cell.seconds)
    mean = statistics.mean(cell.seconds)
    text = f"{mean:.1e}" if mean < 0.01 else f"{mean:.3g}"
    if runs == 1:
        return f"{text}, 1 run"
    text += f" ({statistics.stdev(cell.seconds) / runs**0.5:.0e})"
    return text if runs == MOST_RUNS else f"{text}, {runs} runs"


def markdown(rows: list[tuple[str, list[str]]], sizes: list[int]) -> str:
    lines = [["n", *(f"{n:,}" for n in sizes)], ["---", *["--:"] * len(sizes)]]
    lines += [
        [name, *cells, *["\\*"] * (len(sizes) - len(cells))] for name, cells in rows
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables(table: Table, sizes: list[int]) -> dict[str, str]:
    def texts(method: str, describe: Callable[[Cell], str]) -> list[str]:
        return [describe(cell) for cell in table[method].values()]

    times, errors = [], []
    for method, name in NAMES.items():
        times.append((f"**{name}**", texts(method, format_time)))
        times.append((f"{name}, paper", [f"{mean:g}" for mean in PAPER[method]]))
        errors.append((name, texts(method, lambda cell: f"{cell.error:.0e}")))
    return {"times": markdown(times, sizes), "errors": markdown(errors, sizes)}


def plot(table: Table, sizes: list[int], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4.2), layout="constrained")
    ours, paper = figure.subplots(1, 2, sharex=True, sharey=True)
    for (method, name), marker in zip(NAMES.items(), "^svDxo", strict=True):
        means = [statistics.mean(cell.seconds) for cell in table[method].values()]
        style: dict[str, Any] = {"marker": marker, "markersize": 5}
        ours.loglog(list(table[method]), means, label=name, **style)
        paper.loglog(sizes[: len(PAPER[method])], PAPER[method], "--", **style)
    ours.set(title="fusedprox, one thread", ylabel="seconds")
    paper.set(title="The paper, on another machine")
    for axes in (ours, paper):
        axes.set_xlabel("n")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    return (
        f"{processor} ({os.cpu_count()} cores), {platform.system()}, "
        f"Python {platform.python_version()}"
    )


def main() -> None:
    # Last on the path, so that the installed fusedprox wins over the source folder.
    sys.path.append(str(ROOT))
    benchmark = importlib.import_module("asv_benches.runtime_table").RuntimeTable()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run-seconds", type=float, default=benchmark.run_seconds)
    parser.add_argument("--cell-seconds", type=float, default=benchmark.repeat[2])
    parser.add_argument("--docs", type=Path, default=ROOT / "docs")
    options = parser.parse_args()
    benchmark.run_seconds = options.run_seconds

    methods, sizes = benchmark.params
    table: Table = {method: {} for method in methods}
    for method in methods:
        for n in sizes:
            try:
                cell = measure(benchmark, method, n, options.cell_seconds)
            except NotImplementedError:
                break
            table[method][n] = cell
            print(f"{NAMES[method]}, n = {n:,}: {format_time(cell)}", flush=True)

    (options.docs / "images").mkdir(parents=True, exist_ok=True)
    plot(table, sizes, options.docs / "images" / "runtime-table.png")
    page = PAGE.format(
        machine=describe_machine(),
        runs=MOST_RUNS,
        cell_seconds=options.cell_seconds,
        run_seconds=options.run_seconds,
        gib=benchmark.memory_bytes / 2**30,
        **tables(table, sizes),
    )
    (options.docs / "runtime-table.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()

"""Time fusedprox beside its peers: python -P asv_benches/compare.py [area ...].

An area is a module here with a function `comparisons`, which yields rows. Each row is
printed with its target, and saved under build/benchmarks.

With --page, write the saved rows into docs/benchmarks.md, and draw its chart.
With --growth, print the table of growth.py.
"""

import importlib
import json
import os
import pkgutil
import sys
import traceback
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def compare(areas: list[str]) -> None:
    from asv_benches import report

    print("| Workload | Ours | Beside | Its figure | Ratio | Target | Difference |")
    print("|---|--:|---|--:|--:|---|--:|")
    report.SAVED.mkdir(parents=True, exist_ok=True)
    failed = []
    for area in areas or [info.name for info in pkgutil.iter_modules([str(FOLDER)])]:
        try:
            module = importlib.import_module(f"asv_benches.{area}")
            if not hasattr(module, "comparisons"):
                continue
            with (report.SAVED / f"{area}.jsonl").open("w") as saved:
                for row in module.comparisons():
                    print(report.line_with_target(row), flush=True)
                    print(json.dumps(vars(row)), file=saved, flush=True)
        except Exception:  # the other areas still run
            traceback.print_exc()
            failed.append(area)
    if failed:
        sys.exit(f"These areas failed: {', '.join(failed)}")


def main(arguments: list[str]) -> None:
    # Every library gets one thread. They read these settings as they are imported.
    for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
        os.environ[f"{pool}_NUM_THREADS"] = "1"
    # Last on the path, so that the installed fusedprox wins over the source folder.
    sys.path.append(str(FOLDER.parent))
    if arguments == ["--page"]:
        importlib.import_module("asv_benches.report").write_page()
    elif arguments[:1] == ["--growth"]:
        for line in importlib.import_module("asv_benches.growth").lines(arguments[1:]):
            print(line, flush=True)
    else:
        compare(arguments)


if __name__ == "__main__":
    main(sys.argv[1:])

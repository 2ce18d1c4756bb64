#!/usr/bin/env python3
"""Translate several Cython modules to C in one process. Meson runs this.

Usage: translate.py OUTPUT_FOLDER WORK_FOLDER DEPFILE SOURCE... -- CYTHON OPTION...

Meson's own rule starts Cython once for each module, and starting takes three times as
long as translating. Only the modules whose sources have changed are translated again.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

# Three quarters of the generated code is glue, which only calls Python's C API to parse
# arguments or allocate arrays. GCC is slow to optimise it, and it gains little by that.
GLUE_MACRO = """\
#if defined(__GNUC__) && !defined(__clang__) && defined(__OPTIMIZE__)
#define FUSEDPROX_GLUE __attribute__((optimize("Og", "fp-contract=off")))
#else
#define FUSEDPROX_GLUE
#endif
"""

# The definition of a `def` function, its wrapper, a type's slot, the module's set-up or
# a helper of Cython's, up to the next definition. If Cython changes these names, the
# build only becomes slower.
PYTHON_FUNCTION = re.compile(
    r"^static (?!CYTHON_INLINE)[^;(\n]*\b(__pyx_(pf|pw|tp|pymod)_|__Pyx_)\w+"
    r"\([^;{}]*\{$.*?(?=^static )",
    re.MULTILINE | re.DOTALL,
)

# A loop over C values, or a call of a `cdef` function, which might be inlined.
NUMERICAL_WORK = re.compile(r"for \(__pyx_|while \(1\)|__pyx_f_\w+\(")


def mark_glue(code: str) -> str:
    """Mark the functions that do no numerical work, for GCC to optimise lightly."""

    def mark(function: re.Match[str]) -> str:
        text = function[0]
        return text if NUMERICAL_WORK.search(text) else "FUSEDPROX_GLUE " + text

    return GLUE_MACRO + PYTHON_FUNCTION.sub(mark, code)


def dependencies(c_file: Path) -> list[str]:
    """The files that Cython read to write `c_file`, with their spaces escaped."""
    rule = Path(f"{c_file}.dep").read_text().replace("\\\n", " ")
    return re.split(r"(?<!\\)\s+", rule.strip())[1:]


def is_current(c_file: Path) -> bool:
    """Whether `c_file` is newer than everything that it was made from."""
    try:
        paths = [Path(name.replace("\\ ", " ")) for name in dependencies(c_file)]
        return all(path.stat().st_mtime < c_file.stat().st_mtime for path in paths)
    except FileNotFoundError:
        return False


def holds(path: Path, text: str) -> bool:
    return path.exists() and path.read_text("utf-8") == text


def main(arguments: list[str]) -> int:
    divider = arguments.index("--")
    output, work, depfile, *sources = map(Path, arguments[:divider])
    cython = arguments[divider + 1 :]

    # Translations that were made with other options cannot be kept.
    record = work / "command"
    if not holds(record, repr(cython)):
        shutil.rmtree(work, ignore_errors=True)
        work.mkdir(parents=True)
        record.write_text(repr(cython), "utf-8")

    c_files = {source: work / f"{source.stem}.c" for source in sources}
    stale = [source for source in sources if not is_current(c_files[source])]
    # Cython writes a module's depfile only on success, so a failed module stays stale.
    for source in stale:
        Path(f"{c_files[source]}.dep").unlink(missing_ok=True)
    if stale and subprocess.call([*cython, "--depfile", *stale, "-o", work]) != 0:
        return 1

    # A file that would not change keeps its date, so that it is not compiled again.
    for c_file in c_files.values():
        code = mark_glue(c_file.read_text("utf-8"))
        if not holds(output / c_file.name, code):
            (output / c_file.name).write_text(code, "utf-8")

    names = {name for c_file in c_files.values() for name in dependencies(c_file)}
    target = (output / f"{sources[0].stem}.c").as_posix()
    depfile.write_text(f"{target}: {' '.join(sorted(names))}\n")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

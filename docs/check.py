"""Run the code that the documentation shows.

That is every `python` block of the README, the manual and the docstrings, and every
example with `--quick`. A page's blocks run in order in one namespace, and each
docstring has its own. In a docstring, the comment after a `print` must be what it prints.
Name some files to check only those.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|\w+|\S")
SOURCES = ("examples/*.py", "README.md", "docs/*.md", "jaxhomotopy/**/*.py")


def blocks(path: Path) -> list[str]:
    """A file's blocks, padded so that a traceback gives their lines in the file."""
    text = path.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


def execute(path: Path) -> None:
    """Run a file's blocks in this process."""
    page = {"__name__": "__main__"}
    for block in blocks(path):
        if path.suffix == ".md":
            exec(compile(block, path, "exec"), page)
        else:
            compare_outputs(block, path)


def compare_outputs(block: str, path: Path) -> None:
    """Run a docstring's example, and hold each `print` to the comment on its line."""
    printed = defaultdict(list)

    def record(*values: object) -> None:
        printed[sys._getframe(1).f_lineno].append(" ".join(map(str, values)))

    exec(compile(block, path, "exec"), {"__name__": "__main__", "print": record})
    for number, line in enumerate(block.split("\n"), 1):
        if "print(" in line:
            found, expected = " ".join(printed[number]), line.partition("  # ")[2]
            if not matches(found, expected):
                sys.exit(f"{path}:{number} prints {found!r}, but says {expected!r}.")


def matches(found: str, expected: str) -> bool:
    """Whether a comment starts with the output, with numbers right to the digits shown.

    Prose may follow after a comma, and ", then" separates the outputs of a loop.
    """
    ours, theirs = TOKEN.findall(found), TOKEN.findall(expected.replace(", then", ""))
    if (
        not ours
        or len(theirs) < len(ours)
        or theirs[len(ours) :][:1] not in ([], [","])
    ):
        return False
    for a, b in zip(ours, theirs, strict=False):
        if NUMBER.fullmatch(a) and NUMBER.fullmatch(b):
            # A whole number may be shown for a float that is off by its rounding.
            digits = len(b.partition(".")[2]) or 5
            if abs(float(a) - float(b)) > 0.51 * 10**-digits * max(
                1, abs(float(b)) / 10
            ):
                return False
        elif a != b:
            return False
    return True


def is_example(path: Path) -> bool:
    return path.parent == ROOT / "examples"


def check(path: Path, verbose: bool) -> bool:
    """Run one file in a process and an empty folder of its own, and report on it."""
    arguments = [path, "--quick"] if is_example(path) else [__file__, "--here", path]
    # The time is nearly all compilation, which the flag shortens.
    defaults = {"XLA_FLAGS": "--xla_backend_optimization_level=0", "PYTHONUTF8": "1"}
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=defaults | dict(os.environ) | {"MPLBACKEND": "Agg"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
    passed, seconds = result.returncode == 0, time.perf_counter() - start
    report = (
        f"{'ok' if passed else 'FAILED':6} {seconds:4.0f} s  {os.path.relpath(path)}"
    )
    print(f"{report}\n{result.stdout}" if verbose or not passed else report, flush=True)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--jobs", type=int, default=2, help="processes at a time")
    parser.add_argument("--verbose", action="store_true", help="show what they print")
    parser.add_argument(
        "--here", action="store_true", help="run blocks in this process"
    )
    args = parser.parse_args()
    files = args.files or [path for glob in SOURCES for path in sorted(ROOT.glob(glob))]
    files = [path.resolve() for path in files]
    if args.here:
        for path in files:
            execute(path)
        return
    files = [path for path in files if is_example(path) or blocks(path)]
    with ThreadPoolExecutor(args.jobs) as pool:
        passed = list(pool.map(lambda path: check(path, args.verbose), files))
    print(f"{sum(passed)} of {len(passed)} files passed.")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()

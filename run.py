"""Set up `.venv` with all that a task needs, and run it. Needs only Python 3.11+.

python run.py quickstart    recover a photograph, and learn weights through the solver
python run.py setup         install what the next six tasks need, in one go
python run.py test          run the tests; further arguments go to pytest
python run.py test-large    run large cases, with the settings that users have
python run.py lint          run ruff and pyright
python run.py native        check the C++: format, warnings and sanitizers
python run.py docs          build the manual into site/
python run.py examples      run the examples, small, and the code in the documentation
python run.py benchmark     time the solvers beside their peers
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# Each task's extras, and its commands as arguments to Python.
TASKS = {
    "quickstart": ("plot,wavelets", [["examples/quickstart.py"]]),
    "setup": ("test,lint,native,docs,examples", []),
    "test": ("test", [["-m", "pytest", "-n", "2", "--dist", "loadfile"]]),
    "test-large": ("test", [["-m", "pytest", "--noconftest", "tests/as_released.py"]]),
    "lint": (
        "lint,examples",
        [
            ["-m", "ruff", "check"],
            ["-m", "ruff", "format", "--check"],
            ["-m", "pyright", "--pythonpath", str(PYTHON)],
        ],
    ),
    "native": ("native", [["native/check.py"]]),
    "docs": ("docs,examples", [["-m", "mkdocs", "build", "--strict"]]),
    "examples": ("examples", [["docs/check.py"]]),
    "benchmark": ("benchmarks", [["benchmarks/compare.py"]]),
}


def python(*arguments: str) -> None:
    """Run the environment's Python, and stop if it fails."""
    if code := subprocess.call([PYTHON, *arguments], cwd=ROOT):
        sys.exit(code)


def install(extras: str) -> None:
    """Install the package with `extras`, unless that has been done."""
    # An install compiles the native predictor, so a change to that calls for another.
    sources = [ROOT / "pyproject.toml", *sorted(ROOT.glob("native/*.*"))]
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]
    stamps = [VENV / f"installed-{extra}-{digest}" for extra in extras.split(",")]
    if not all(stamp.exists() for stamp in stamps):
        print(f"Installing jaxhomotopy[{extras}] into {VENV}", flush=True)
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        python("-m", "pip", "install", "--quiet", "--editable", f".[{extras}]")
        for stamp in stamps:
            stamp.touch()


def install_adelie() -> None:
    """Give this peer an environment of its own, since it pins an old NumPy."""
    folder = ROOT / ".venv-adelie"
    if os.name != "nt" and not folder.exists():
        venv.create(folder, with_pip=True, symlinks=True)
        command = [
            "-m",
            "pip",
            "install",
            "--quiet",
            "--only-binary",
            ":all:",
            "adelie",
        ]
        if subprocess.call([folder / "bin/python", *command]):
            print("adelie has no wheel for this machine, so it is left out.")
            shutil.rmtree(folder)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxhomotopy needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extras, commands = TASKS[sys.argv[1]]
    install(extras)
    if sys.argv[1] == "benchmark":
        install_adelie()
    for command in commands:
        python(*command, *sys.argv[2:])

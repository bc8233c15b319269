"""Compile the native predictor. Run as a script, this builds it inside the package.

The library runs on the jaxlib whose headers it was built with, and on later ones.
"""

import importlib.util
import os
import shlex
import subprocess
from pathlib import Path

HERE = Path(__file__).resolve().parent
LIBRARY = Path("jaxhomotopy/_jax/libpredictor.so")
FLAGS = "-std=c++17 -O3 -ffp-contract=fast -fno-math-errno -fPIC -fvisibility=hidden"


def compiler() -> list[str]:
    """The command that compiles C++."""
    return shlex.split(os.environ.get("CXX") or "c++")


def compile_library(output: Path, *flags: str) -> None:
    """Build against the installed jaxlib's headers, or raise."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise FileNotFoundError("jaxlib, which has XLA's headers, is not installed")
    headers = Path(jaxlib.origin).parent / "include"
    command = [*compiler(), *FLAGS.split(), *flags, "-isystem", headers, "-shared"]
    subprocess.run([*command, HERE / "handlers.cc", "-o", output], check=True)


if __name__ == "__main__":
    compile_library(HERE.parent / LIBRARY)

"""The build hook. It adds the native predictor to a wheel, if that can be compiled."""

import runpy
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# A hook is loaded by its path, so it cannot import its neighbours.
COMPILE = runpy.run_path(str(Path(__file__).with_name("compile.py")))
# A handler runs on the jaxlib that it was built against and on later ones, never on
# earlier ones. So this is the oldest that pyproject.toml allows.
HEADERS = "jaxlib==0.10.0"


class NativeHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """The headers are a large download, which only a compiler has a use for."""
        return [HEADERS] if shutil.which(COMPILE["compiler"]()[0]) else []

    def initialize(self, version: str, build_data: dict) -> None:
        self.folder = tempfile.TemporaryDirectory()
        library = COMPILE["LIBRARY"]
        built, in_place = Path(self.folder.name, library.name), self.root / library
        if version == "editable":
            in_place.unlink(missing_ok=True)  # it may be from older sources
        try:
            COMPILE["compile_library"](built)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"Building without the native predictor: {error}")
            return
        if version == "editable":
            shutil.copy(built, in_place)
            return
        # The library does not use Python's C interface, so any Python 3 can load it.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["force_include"][str(built)] = library.as_posix()

    def finalize(self, version: str, build_data: dict, artifact_path: str) -> None:
        self.folder.cleanup()

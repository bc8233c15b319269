"""Checkpoint files.

Version 1 is Equinox's bare sequence of leaves. Version 2 is a zip archive of
`header.json` and one `.npy` file for each array, all under the archive's checksums.
"""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from .._version import __version__
from .tree import (
    ABSENT,
    ARRAYS,
    CheckpointError,
    check_array,
    described,
    on_device,
    rebuilt,
)

File = str | os.PathLike[str] | IO[bytes]

_FORMAT, _VERSION, _HEADER = "jaxhomotopy", 2, "header.json"
_ZIP, _NPY = b"PK\x03\x04", b"\x93NUM"
_FOREIGN = "The file is not a checkpoint. Pass one that `jaxhomotopy.save` wrote."


def save(file: File, thing: Any) -> None:
    """Save a state, a stream, a layer, a solution, or any pytree of these and of arrays.

    The file holds arrays and options, and no code. See [Checkpoints](checkpoints.md).

    Args:
        file: A path, which is replaced atomically: it never holds part of a checkpoint.
            Or a file that is open for writing bytes.
        thing: What to save. It may be batched.

    Example:
        ```python
        import io
        import jaxhomotopy as jh

        file = io.BytesIO()
        jh.save(file, jh.OnlineLasso([[1.0, 0.0]], [3.0], 1.0))
        file.seek(0)
        print(jh.load(file).add([0.0, 1.0], 1.5).solution.x)  # [2. 0.5]
        ```
    """
    arrays: dict[str, np.ndarray] = {}
    header = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
    text = json.dumps(header | {"tree": described(thing, arrays)})
    with _writing(file) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(file: File, like: Any = None) -> Any:
    """Load what [`save`][jaxhomotopy.save] wrote.

    Args:
        file: A path, or a file that is open for reading bytes.
        like: An object with the structure, shapes, dtypes and options of the saved one.
            It is needed for a `Path`, a `TuneResult` and classes that are not
            jaxhomotopy's, such as a network or an optimiser's state, and for a file of
            `equinox.tree_serialise_leaves`.

    Raises:
        ValueError: If the file is damaged, foreign or of a newer format, if `like` is
            missing or differs from it, or if it holds float64 while x64 is off.
    """
    content = (
        Path(file).read_bytes()
        if isinstance(file, str | os.PathLike)
        else _binary(file, "read").read()
    )
    # A file that ends within its signature is a truncated one.
    if not any(signature.startswith(content[:4]) for signature in (_ZIP, _NPY)):
        raise CheckpointError(_FOREIGN)
    if content.startswith(_NPY):
        return _from_leaves(content, like)
    with _reading():
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = {info.filename: archive.read(info) for info in archive.infolist()}
        header = json.loads(members.get(_HEADER, "{}"))
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise CheckpointError(_FOREIGN)
    if header.get("version") != _VERSION:
        raise CheckpointError(
            f"The file has format version {header.get('version')}, from jaxhomotopy "
            f"{header.get('written_by')}, but jaxhomotopy {__version__} reads versions up "
            f"to {_VERSION}. Upgrade jaxhomotopy."
        )

    def read(name: str) -> np.ndarray:
        with _reading():
            return np.lib.format.read_array(
                io.BytesIO(members[name]), allow_pickle=False
            )

    with _reading(KeyError):
        return rebuilt(header["tree"], read, ABSENT if like is None else like, "like")


def _from_leaves(content: bytes, like: Any) -> Any:
    """Version 1: the arrays and numbers among the leaves, one after another."""
    if like is None:
        raise CheckpointError(
            "The file holds bare arrays, as `equinox.tree_serialise_leaves` writes them, "
            "and no options. Pass `like`: an object built as the saved one was."
        )
    stream, arrays = io.BytesIO(content), []
    with _reading():
        while stream.tell() < len(content):
            arrays.append(np.lib.format.read_array(stream, allow_pickle=False))
    stored = (*ARRAYS, int, float, complex)
    wanted = sum(isinstance(leaf, stored) for leaf in jax.tree.leaves(like))
    if wanted != len(arrays):
        raise CheckpointError(
            f"`like` has {wanted} arrays, but the file has {len(arrays)}. Build `like` with "
            "the options of what was saved. If it has them, the file is truncated."
        )
    remaining = iter(arrays)

    def restored(path: tuple, leaf: Any) -> Any:
        if not isinstance(leaf, stored):
            return leaf
        array, where = next(remaining), "like" + jax.tree_util.keystr(path)
        if not isinstance(leaf, ARRAYS):
            check_array(array, np.zeros((), array.dtype), where)
            return type(leaf)(array.item())
        if array.dtype.kind == "V" and array.itemsize == leaf.dtype.itemsize:
            array = array.view(leaf.dtype)
        result = (
            array if isinstance(leaf, np.ndarray | np.generic) else on_device(array)
        )
        check_array(result, leaf, where)
        return result

    return jax.tree.map_with_path(restored, like)


@contextlib.contextmanager
def _reading(faults: type[Exception] = Exception) -> Iterator[None]:
    """Report the `faults` of a parser as damage. It has no one type for them."""
    try:
        yield
    except MemoryError:
        raise
    except faults as error:
        raise CheckpointError(
            f"The file is truncated or damaged ({error!r}). Load an earlier copy."
        ) from error


def _binary(file: Any, method: str) -> IO[bytes]:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"`file` must be a path or a file opened in binary mode, but it is a "
            f"{type(file).__name__}. It is the first argument."
        )
    return file


@contextlib.contextmanager
def _writing(file: File) -> Iterator[IO[bytes]]:
    """A stream whose content reaches `file` only once it is complete."""
    if not isinstance(file, str | os.PathLike):
        file, buffer = _binary(file, "write"), io.BytesIO()
        yield buffer
        shutil.copyfileobj(io.BytesIO(buffer.getvalue()), file)
        file.flush()
        return
    path = Path(file).resolve()
    if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
        with path.open("wb") as device, _writing(device) as stream:
            yield stream
        return
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            if path.exists():
                shutil.copymode(path, temporary)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    # This makes the new name durable too. Not every system can open a directory.
    with contextlib.suppress(OSError):
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)

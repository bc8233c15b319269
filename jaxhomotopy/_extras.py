"""Import an optional dependency, or say which extra installs it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def requires(extra: str, feature: str) -> Iterator[None]:
    """Guard the imports that `feature` needs and `jaxhomotopy[extra]` provides."""
    try:
        yield
    except ImportError as error:
        raise type(error)(
            f"{feature} needs the extra `jaxhomotopy[{extra}]` ({error}). Install it "
            f'with `pip install ".[{extra}]"` in a clone of jaxhomotopy.',
            name=error.name,
        ) from error

"""The solver's static keywords, as criteria and layers store them."""

from typing import Any, NamedTuple

import numpy as np

from ..._jax.precision import Precision
from ..._jax.static import whole_number
from ..._problems.inputs import as_flag


class Options(NamedTuple):
    """See `lasso`. Solves never throw here: their caller does, once, if `throw`."""

    positive: bool
    capacity: int | None
    max_steps: int | None
    throw: bool
    work_dtype: str | None = None

    @classmethod
    def of(
        cls,
        positive: bool,
        capacity: int | None,
        max_steps: int | None,
        throw: bool,
        work_dtype: Any = None,
    ) -> "Options":
        """Check the keywords when they are given, not at the first solve."""
        if work_dtype is not None:
            work_dtype = Precision.of(np.float32, work_dtype).work.name
        return cls(
            as_flag("positive", positive),
            None if capacity is None else whole_number("capacity", capacity),
            None if max_steps is None else whole_number("max_steps", max_steps, 0),
            as_flag("throw", throw),
            work_dtype,
        )

    @property
    def keywords(self) -> dict:
        """What to pass to a solver."""
        return self._replace(throw=False)._asdict()

"""The solver's static keywords, as criteria and layers store them."""

from typing import NamedTuple

from ..._jax.static import whole_number
from ..._problems.inputs import as_flag


class Options(NamedTuple):
    """See `lasso`. Solves never throw here: their caller does, once, if `throw`."""

    positive: bool
    capacity: int | None
    max_steps: int | None
    throw: bool

    @classmethod
    def of(
        cls, positive: bool, capacity: int | None, max_steps: int | None, throw: bool
    ) -> "Options":
        """Check the keywords when they are given, not at the first solve."""
        return cls(
            as_flag("positive", positive),
            None if capacity is None else whole_number("capacity", capacity),
            None if max_steps is None else whole_number("max_steps", max_steps, 0),
            as_flag("throw", throw),
        )

    @property
    def keywords(self) -> dict:
        """What to pass to a solver."""
        return self._replace(throw=False)._asdict()

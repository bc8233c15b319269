"""What a stream gives back."""

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..._problems.summary import brief, has_values, outline, summary
from ..._status import Status


class Recovery(eqx.Module):
    """Recovered blocks. Each field has a leading axis of blocks, except from `push`.

    Attributes:
        x: The block's N samples.
        coefficients: The coefficients of the atoms that start in the block.
        ready: False for the all-zero blocks that precede a `Stream`'s first.
        steps: The homotopy steps taken when the block arrived.
        kkt: The relative KKT violation of the last window that held the block.
        status: What was wrong with the block's own data, or else with the solve of a
            window that held it: a [`Status`][jaxhomotopy.Status].
    """

    x: Float[Array, "*blocks N"]
    coefficients: Float[Array, "*blocks C"]
    ready: Bool[Array, "*blocks"]
    steps: Int[Array, "*blocks"]
    kkt: Float[Array, "*blocks"]
    status: Status

    @property
    def success(self) -> Bool[Array, "*blocks"]:
        """Whether the block's data were finite and its windows were certified as optimal."""
        return self.status == Status.success

    def __repr__(self) -> str:
        if not has_values(self):
            return outline(self)
        return summary(self, ("coefficients",), x=brief(self.x))

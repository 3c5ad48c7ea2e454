"""What the `search` for a flow needs of a solver, and the snapshot that it takes from one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from rectv_core.common.arrays import DeviceArray, Floats
from rectv_core.numerics.device import Device
from rectv_core.numerics.flow.field import Flow
from rectv_core.numerics.flow.registration import RegistrationSettings, register
from rectv_core.numerics.slab import Model


class SlabSolver(Protocol):
    """What the search needs of the primal-dual solver of its step 1."""

    # Its present `tv_weight` (λ1), `time_scale` (λ2 over an interval's length) and `flow`.
    model: Model

    def step(self) -> None:
        """Run one iteration."""

    def refill(self) -> None:
        """Set blocked or off-detector rays to what the frames predict, so they bear on nothing."""

    def remodel(self, model: Model) -> None:
        """Go on from the present frames, with other weights or another flow."""

    def objective(self) -> float:
        """The value of the objective of step 1."""

    def volume_on(self, device: Device) -> DeviceArray:
        """The key frames (row, key frame, y, x), in the memory of `device`."""

    def examine(self) -> "MotionInputs":
        """What a flow update needs. It is valid until the solver is next stepped or remodelled."""


@dataclass(frozen=True)
class MotionInputs:
    """The snapshot of a reconstruction from which its flow is updated."""

    device: Device
    # (row, key frame, y, x): the key frames plus a filtered back-projection of what they leave
    # unexplained in the views. TV in time has drawn the key frames themselves into agreement with
    # the present flow, so registering them as they are would only confirm it.
    frames: DeviceArray
    # For a few detector rows, the residual A f − g and the derivative of A f with respect to time,
    # each as (view, Fourier component along the row). From these `timing` estimates when the sample
    # moved. They are on `device` or the host.
    rows: list[tuple[DeviceArray, DeviceArray]]
    ramp: Floats  # the ramp filter's value for each of those components
    # The longest displacement along the rotation axis, in rows, that the solver has memory to warp.
    axial_limit: float = math.inf

    def estimate(self, estimator: Callable[["MotionInputs"], Flow]) -> Flow:
        """The flow `estimator(self)`.

        A GPU's subclass repeats the call with a copy on the host if it runs out of memory, so the
        estimator must read only its argument's arrays, and must not change them.
        """
        return estimator(self)

    def registered(self, flow: Flow, settings: RegistrationSettings) -> Flow:
        """`flow` after one registration step on these frames."""
        return self.estimate(
            lambda inputs: register(
                inputs.device, inputs.frames, flow, settings, inputs.axial_limit
            )
        )

"""Parameters that say what to reconstruct, how, and on what."""

from typing import Annotated, Any, Literal

from pydantic import ByteSize, Field, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from rectv_core.common.choices import Basis, Filter
from rectv_core.parameters.base import NUMERIC, Span, StrictModel

MethodName = Literal["flow", "tv", "fbp"]
DeviceName = Literal["auto", "cpu", "cuda"]

Count = Annotated[int, Field(ge=1, le=100_000), NUMERIC]
Weight = Annotated[float, Field(ge=0, le=1e12), NUMERIC]
Whitening = Annotated[
    tuple[Annotated[float, Field(ge=1e-3, le=1e3), NUMERIC], ...], Field(max_length=1000)
]


def _one_message(value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError("must be detector, full, or from 8 to 65536 pixels") from None


SliceWidth = Annotated[
    Literal["detector", "full"] | Annotated[int, Field(ge=8, le=65_536), NUMERIC],
    WrapValidator(_one_message),
]


class SolverParameters(StrictModel):
    method: MethodName | None = None
    """`flow` estimates the motion and reconstructs along it. `tv` is total variation in space and
    time with no motion, and `fbp` filtered back-projection of a sliding half-turn. When absent,
    `flow` if the sample moves and following it pays, and else `tv`."""

    rows: Span | None = None
    """`[start, stop)` of the unbinned detector rows to reconstruct. All when absent."""

    half_turns: Span | None = None
    """`[start, stop)` of the half-turns to reconstruct. All when absent."""

    center: Annotated[float, NUMERIC] | None = None
    """Column of the rotation axis, 0-based and unbinned. Found when absent."""

    slice_width: SliceWidth = "detector"
    """How wide a slice is: as the `detector`; `full`, for all that an axis off its middle lets it
    see; or so many unbinned pixels."""

    basis: Basis = "linear"
    """The functions in which each voxel's history is written."""

    basis_size: Count | None = None
    """How many basis functions or, with `flow`, intervals between key frames. When absent, two for
    each half-turn, or one if there is only one half-turn, and fewer if projections are sparse."""

    frames: Count | None = None
    """How many time frames to write. One for each basis function when absent."""

    tv_weight: Weight | None = None
    """λ1, the strength of the total variation. Chosen from the scan's noise when absent."""

    time_weight: Weight | None = None
    """λ2, how much more a change from one half-turn to the next costs than the same change from
    one pixel to the next. 0 smooths in space alone. `flow` lowers it where the motion is followed
    poorly. Chosen when absent."""

    change_weight: Weight | None = None
    """λ3, the strength of the total variation of what changes from one key frame to the next. It
    cleans a faint change without blurring the texture that stays. 0 turns it off. When all three
    weights are absent, they are chosen by left-out views. Otherwise, or if `method` is `tv`, it is
    0 when absent."""

    whitening: Whitening | None = None
    """The weights of the misfit at evenly spaced frequencies along a row, from 0 to the highest.
    They suit noise that a scintillator or phase retrieval has blurred. `[]` weighs all alike. When
    absent, they are measured if the weights are chosen by left-out views, and kept if they help."""

    debias: bool | None = None
    """Give back the contrast that smoothing takes from faint things, by a Bregman step. When
    absent, it is done if there is a `change_weight`."""

    iterations: Count = 200
    """The most iterations to run."""

    tolerance: Annotated[float, Field(ge=0, lt=1), NUMERIC] = 0.05
    """When to stop: once an iteration changes the volume by less than 1.4 times (with `tv`) or 4
    times (with `flow`) this share of the largest change so far, or 0.4 of that with a
    `change_weight`. 0 runs all `iterations`."""

    filter: Filter = "shepp-logan"
    """The filter of `method: fbp`."""

    margin: Annotated[int, Field(ge=0, le=16_384), NUMERIC] | None = None
    """Unbinned pixels modelled beyond each side of the slice, for a sample wider than the
    detector. Chosen from the sinogram's edges when absent."""

    device: DeviceName = "auto"
    """Where to compute."""

    memory_limit: Annotated[ByteSize, Field(gt=0), NUMERIC] | None = None
    """Working memory, in bytes or as text such as "2GB". What the machine has free when absent."""

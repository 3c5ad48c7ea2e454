"""One parameter, and the values of it to try."""

from typing import Annotated, Literal

from pydantic import Field, ValidationError, ValidationInfo, field_validator

from rectv_core.parameters.base import NUMERIC, StrictModel
from rectv_core.parameters.solver import SolverParameters

Swept = Literal["center", "tv_weight", "time_weight", "change_weight", "basis_size"]

MOST_VALUES = 100


class Sweep(StrictModel):
    """Reconstruct the middle slice of `rows` once for each value of one parameter."""

    parameter: Swept

    values: Annotated[
        tuple[Annotated[float, NUMERIC], ...], Field(min_length=1, max_length=MOST_VALUES)
    ]
    """Slice i of the result shows `values[i]`."""

    @field_validator("values")
    @classmethod
    def _suit_the_parameter(
        cls, values: tuple[float, ...], info: ValidationInfo
    ) -> tuple[float, ...]:
        if name := info.data.get("parameter"):
            for value in values:
                try:
                    SolverParameters.model_validate({name: value})
                except ValidationError as invalid:
                    reason = invalid.errors()[0]["msg"].removeprefix("Input ")
                    raise ValueError(f"{name} cannot be {exactly(value)}: it {reason}") from None
        return values

    @property
    def labels(self) -> list[str]:
        return [f"{self.parameter} {exactly(value)}" for value in self.values]


def exactly(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")

"""The tally of what the corrections changed."""

from dataclasses import astuple, dataclass

# Every scan has some zingers, and repairing those leaves no trace.
_FEW_ZINGERS = 10
_USUAL_ZINGERS = 1e-4  # of all values


@dataclass(frozen=True)
class Repairs:
    """Counts of values, each one unbinned pixel of one projection, so that parts add up."""

    values: int = 0  # all that were read
    defective: int = 0  # dead, hot, zero, NaN or infinite, and filled from neighbours
    lost: int = 0  # the same, but with no sound neighbour
    zingers: int = 0
    opaque: int = 0  # at the dark level over a whole region, and clamped

    def __add__(self, other: "Repairs") -> "Repairs":
        return Repairs(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def warnings(self) -> list[str]:
        """What the user should know, in words."""
        many_zingers = self.zingers > max(_FEW_ZINGERS, _USUAL_ZINGERS * self.values)
        findings = [
            (
                self.defective,
                "were dead, hot, zero or not finite, and were repaired from their neighbours.",
            ),
            (
                self.lost,
                "were unusable, as were all their neighbours, so the result is not measured "
                "there. Check that the flats are brighter than the darks, and leave out blank "
                "projections and rows outside the beam.",
            ),
            (self.zingers * many_zingers, "were zingers, and were repaired from their neighbours."),
            (
                self.opaque,
                "saw no measurable light and were clamped, so attenuation is too low there. "
                "If the sample is not opaque, check the darks.",
            ),
        ]
        return [f"{n:,} of {self.values:,} pixel values {text}" for n, text in findings if n]

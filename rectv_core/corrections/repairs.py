"""The tally of what the corrections changed."""

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Repairs:
    """Counts of values, each one unbinned pixel of one projection, so that parts add up."""

    values: int = 0  # all that were read
    defective: int = 0  # dead, hot, zero, NaN or infinite, and filled from neighbours
    zingers: int = 0
    opaque: int = 0  # at or below the dark level over a whole region, and clamped

    def __add__(self, other: "Repairs") -> "Repairs":
        return Repairs(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def warnings(self) -> list[str]:
        """What the user should know, in words."""
        texts = {
            "were dead, hot, zero or not finite, and were repaired from their neighbours.": (
                self.defective
            ),
            "were zingers, and were repaired from their neighbours.": self.zingers,
            "let no measurable light through, and were clamped: attenuation is underestimated "
            "there. If the sample is not opaque, check the darks.": self.opaque,
        }
        return [
            f"{count:,} of {self.values:,} pixel values {text}"
            for text, count in texts.items()
            if count
        ]

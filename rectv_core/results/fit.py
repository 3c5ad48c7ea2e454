"""The evidence that a result carries of how well it agrees with its scan."""

from pydantic import BaseModel


class Prediction(BaseModel, frozen=True):
    """How well views that were left out of a fit are predicted, on an excerpt of the job.

    An error is the RMS of the prediction less the view, over that of the noise. So 1 is perfect.
    """

    rows: tuple[int, int]  # [start, stop) of the excerpt's unbinned detector rows
    half_turn: list[int]  # those in which views were left out
    error: list[float]  # for each of them, with the job's method and weights
    fbp_error: list[float]  # and with FBP

"""Finding the motion: the iteration and the registration take turns, from coarse to fine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.method.device import Device, DeviceArray
from rectv_core.method.fbp import half_turn_weights
from rectv_core.method.flow.field import Flow, hats
from rectv_core.method.flow.pyramid import Level, coarse_levels, finer_flow, finer_frames
from rectv_core.method.flow.registration import Match, register
from rectv_core.method.flow.timing import retime
from rectv_core.method.slab import Model, SlabProblem

# On the coarsest level: each match, and the iterations that follow it. Frames a whole half-turn
# apart have the same artefacts and so match without bias, except at the ends of the scan.
_FIRST_ITERATIONS = 12
_FROM_REST = (
    *[(Match(2, span=2, ends=0.05), 0)] * 2,
    *[(Match(1.25, span=2, ends=0.05), 0)] * 2,
    (Match(1, span=2, ends=0.05), 8),
    (Match(0.75, ends=0.2), 8),
    (Match(0.7), 8),
    (Match(0.7), 0),
)
# On every other level.
_ROUND, _ROUNDS, _REFINED = 8, 2, Match(1, ends=0.3)

_TV_BY_NOISE = 0.45  # λ1, in units of σ √(views in an interval)
_TIME_WEIGHT = 1.8  # λ2 while the motion is sought: more would hold the frames to a wrong field
_MORE_TV = 1.4  # then, than at the end
_FEWEST_INTERVALS = 3
_HEAD_START = 2.0


class Reconstruction(Protocol):
    """A solver, as the search drives it."""

    model: Model

    def step(self) -> None: ...

    def remodel(self, model: Model) -> None: ...

    def result(self) -> Floats: ...

    def examine(self) -> "Evidence": ...


@dataclass(frozen=True)
class Evidence:
    """What the present frames and their residual say of the motion."""

    device: Device
    # The key frames with their residual put back. As they are, the time weight has drawn them to
    # the present field, which they would only confirm.
    frames: DeviceArray
    rows: list[tuple[Floats, Floats]]  # the residual and the rates of a few, on the host
    ramp: Floats
    steepest: float = math.inf  # the longest displacement along the rows that there is room for


def search(
    start: Callable[[SlabProblem], Reconstruction],
    finest: Level,
    times: Floats,
    duration: float,
    intervals: int,
    tell: Callable[[float], None],
) -> tuple[Flow, Floats | Callable[[int], Floats]]:
    """The flow that the coarse levels show, and what to start from at full size.

    `times` are in half-turns since the first key frame. `tell` hears the share that is done.
    """
    count = round(2 * duration)
    if count < _FEWEST_INTERVALS:  # no view is repeated
        flow = Flow.at_rest(times / duration * intervals, intervals, finest.rows, finest.width)
        return flow, half_turn_weights(times, np.linspace(0, duration, intervals + 1))

    levels = coarse_levels(finest)
    flow = Flow.at_rest(times / duration * count, count, levels[0].rows, levels[0].width)
    begin: Floats | Callable[[int], Floats] = half_turn_weights(
        times, np.linspace(0, duration, count + 1)
    )
    for number, (level, finer) in enumerate(zip(levels, [*levels[1:], finest], strict=True)):
        tv_weight = _TV_BY_NOISE * _noise(level.sinograms) * math.sqrt(len(times) / count)
        model = Model(tv_weight, _TIME_WEIGHT * count / duration, flow)
        if number:
            first, rounds = model, [(_REFINED, _ROUND)] * (_ROUNDS - 1) + [(_REFINED, 0)]
        else:
            first, rounds = Model(2 * tv_weight, model.time_scale / 2, flow), [*_FROM_REST]
        solver = start(slab_of(level, begin, first))
        schedule = [(None, _ROUND if number else _FIRST_ITERATIONS), *rounds]
        evidence = None
        for turn, (match, iterations) in enumerate(schedule):
            if match:
                evidence = evidence or solver.examine()
                flow = register(evidence.device, evidence.frames, flow, match, evidence.steepest)
                if iterations:
                    evidence = None
                    solver.remodel(replace(model, flow=flow.evenly_tied()))
            for _ in range(iterations):
                tell((number + turn / len(schedule)) / len(levels))
                solver.step()
        if number == len(levels) - 1:
            count = intervals
        flow = finer_flow(flow, level, finer, count)
        begin = finer_frames(solver.result(), level, finer, count + 1)
        del solver, evidence  # before the next level takes its memory
    return flow, begin


def slab_of(level: Level, start: Floats | Callable[[int], Floats], model: Model) -> SlabProblem:
    assert model.flow
    weights = hats(np.arange(model.flow.intervals + 1.0), model.flow.clock)
    return SlabProblem(level.geometry, level.sinograms, weights, start, model)


@dataclass(frozen=True)
class Refinement:
    """The last turns, at full size. They are part of the job's own iterations."""

    final: Model  # the weights to end with
    interval: float  # in half-turns
    duration: float
    iterations: int

    @property
    def turns(self) -> range:
        """The iterations before which the flow is improved."""
        length = min(_ROUND, self.iterations // (_ROUNDS + 2))
        if not length or round(2 * self.duration) < _FEWEST_INTERVALS:
            return range(0)
        return range(length, _ROUNDS * length + 1, length)

    @property
    def fewest_iterations(self) -> int:
        """The last flow gets twice as many as the others, however small the strides."""
        return self.turns[-1] + 2 * self.turns[0] if self.turns else 0

    def tolerance(self, given: float) -> float:
        """The coarse levels have made the longest moves, so those that are left count for more."""
        return min(_HEAD_START * given, 0.99)

    def first(self, flow: Flow) -> Model:
        return self._seeking(flow) if self.turns else replace(self.final, flow=flow)

    def before(self, iteration: int, solver: Reconstruction) -> None:
        if iteration not in self.turns:
            return
        evidence, flow = solver.examine(), solver.model.flow
        assert flow
        match = replace(_REFINED, settled=True)
        flow = register(evidence.device, evidence.frames, flow, match, evidence.steepest)
        flow = retime(flow, evidence.rows, evidence.ramp)
        del evidence  # before the new model takes its memory
        last = iteration == self.turns[-1]
        solver.remodel(replace(self.final, flow=flow) if last else self._seeking(flow))

    def _seeking(self, flow: Flow) -> Model:
        time_scale = min(self.final.time_scale, _TIME_WEIGHT / self.interval)
        return Model(_MORE_TV * self.final.tv_weight, time_scale, flow.evenly_tied())


def _noise(sinograms: Floats) -> float:
    """From second differences across columns and views. Without noise, fine detail counts."""
    some = sinograms[:: -(-len(sinograms) // 3), :4096]
    sizes = np.abs(np.diff(np.diff(some, 2, axis=1), 2, axis=2))
    return float(np.median(sizes[sizes > 0])) / (0.6745 * 6) if sizes.any() else 0.0

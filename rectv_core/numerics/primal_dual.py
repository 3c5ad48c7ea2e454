"""The Chambolle-Pock primal-dual iteration for the problem

    minimise over f   ½ ‖√W (A f − g)‖²  +  λ1 ‖ |∇f| ‖₁  +  λ3 ‖ |∇ₛD f| ‖₁.

f is the volume of key frames, g the measured views and A the `Projector`. D f is the *change* from
each key frame to the next. ∇ₛ = (∂x, ∂y, ∂z) is the gradient in space, and ∇ = (∇ₛ, λ2 ∂t), where
∂t is D over the time between key frames. W weighs each frequency along the detector's rows. With
W = 1 and λ3 = 0 this is the problem of Nikitin et al. (2019). The last term smooths only what
changes, and leaves alone the texture that stays.

With a dual variable y for the data term, p for the gradient and q for the change, an iteration is

    d = −τ (Aᵀy + ∇ᵀp + Dᵀ∇ₛᵀq)                      the update
    f̄ = f + 2 d                                      the extrapolated volume
    f ← f + ρ d
    y ← y + ρ ((y + Σ (A f̄ − g)) / (1 + Σ / W) − y)
    p ← p + ρ (P(p + σ ∇f̄) − p)
    q ← q + ρ (P′(q + σ′ ∇ₛD f̄) − q)

where P and P′ shorten each voxel's vector to a length of at most λ1 and λ3. The step sizes τ, σ, σ′
and Σ, and the over-relaxation ρ, come from `step_sizes`. With a flow, A and D follow the motion
(`flow.projector`), and the iteration is the same. Below, what is said of p holds for q too.

Without a flow, a row depends only on the rows on either side of it. So an iteration goes down the
slab one *block* of rows at a time, and f̄ is only ever stored for one block. The update of p needs
f̄ of the next row, so it lags one row behind.

Nikitin et al. use the iteration with ρ = 1, from A. Chambolle and T. Pock, "A first-order
primal-dual algorithm for convex problems with applications to imaging", J. Math. Imaging Vis.
40(1), 2011. The Numerical Tours' "Chambolle-Pock Primal-Dual Splitting Algorithm" presents it with
the extensions of L. Condat, J. Optim. Theory Appl. 158(2), 2013.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from rectv_core.common.arrays import DeviceArray
from rectv_core.numerics.device import DUAL_TYPE, dual_components
from rectv_core.numerics.flow.projector import FlowProjector, RowWindow
from rectv_core.numerics.flow.warps import MovingInterval
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.slab import Model
from rectv_core.numerics.step_sizes import StepSizes, choose_step_sizes

# How many times the FBP of g − A f is added to the key frames before they are registered. With
# less, they mostly confirm the flow that they were solved along; with more, they are noisier.
_RESIDUAL_GAIN = 2.0


@dataclass(frozen=True)
class State:
    """The arrays that last from one iteration to the next. The first axis of each is the row.

    Checkpoints store the first five under the names of their fields.
    """

    measured: DeviceArray  # g, as spectra
    volume: DeviceArray  # f
    gradient_dual: DeviceArray  # p and q (row, frame, component, y, x), as `device` describes
    data_dual: DeviceArray  # y, as spectra
    # A f − g, as spectra. Since f ← f + ρ/2 (f̄ − f), it follows from A f̄ with no more projection.
    residual: DeviceArray
    # One number for each row:
    squared_residual: DeviceArray  # ‖√W (A f − g)‖²
    total_variation: DeviceArray  # the objective's other two terms, with their weights
    squared_update: DeviceArray  # ‖d‖²

    @classmethod
    def initial(
        cls,
        measured: DeviceArray,
        volume: DeviceArray,
        model: Model,
        zeros: Callable[..., DeviceArray],
    ) -> "State":
        """A state that uses these two arrays, and new ones from `zeros` for the rest."""
        (rows, frames, width, _), components = volume.shape, dual_components(model.change_weight)
        gradient_dual = zeros((rows, frames, components, width, width), DUAL_TYPE)
        spectra = (zeros(measured.shape) for _ in range(2))
        totals = (zeros((rows,)) for _ in range(3))
        return cls(measured, volume, gradient_dual, *spectra, *totals)

    def __getitem__(self, rows: slice) -> "State":
        """Some rows of the state, in the same memory."""
        return State(**{name: array[rows] for name, array in vars(self).items()})


class PrimalDual:
    """The iteration and its working arrays, on the projector's device.

    It updates a `State` of up to `max_rows` rows, which is a whole slab of `slab_rows` or a chunk
    of it. A `RowWindow` says where the state lies in the slab, and which rows are its own. The
    other rows are halos: they are read as neighbours, and hold nothing of use afterwards.

    `moving_intervals` are those of the model's flow, if the caller has already found them.
    """

    def __init__(
        self,
        projector: Projector,
        model: Model,
        max_rows: int,
        slab_rows: int,
        moving_intervals: Sequence[MovingInterval] | None = None,
    ) -> None:
        self._device = device = projector.device
        self._static_projector, self._max_rows, self._slab_rows = projector, max_rows, slab_rows
        self._time_differences = device.zeros((0,))
        self._disc = projector.disc
        self._block_rows = max_rows if model.flow else projector.block_rows(max_rows)
        # With several blocks, f̄ begins with the last row of the block before, for the update of p.
        self._lag = int(self._block_rows < max_rows)
        self._extrapolated = device.zeros(projector.volume_shape(self._lag + self._block_rows))
        self._predicted = device.zeros(projector.spectra_shape(self._block_rows))
        count = device.partial_sums_per_row(self._extrapolated.shape, self._predicted.shape)
        self._sums = device.zeros((3, len(self._extrapolated), count))
        self._update_sums, self._residual_sums, self._tv_sums = (self._sums[i] for i in range(3))
        self.remodel(model, moving_intervals)

    def remodel(
        self, model: Model, moving_intervals: Sequence[MovingInterval] | None = None
    ) -> None:
        """Switch to other weights, or from one flow to another, and keep the large arrays."""
        vars(self).pop("_projector", None)  # to free its memory before the next one allocates
        static = self._static_projector
        self._sizes, self._data_sizes = choose_step_sizes(
            static.geometry, static.weights, model, self._slab_rows
        )
        self.ramp = self._data_sizes.by_frequency
        self._by_view = self._device.upload(self._data_sizes.by_view)
        self._by_frequency = self._device.upload(self.ramp)
        self._weights = self._device.upload(model.data_weights(static.geometry.grid))
        slab = self._max_rows, self._slab_rows, moving_intervals, self._time_differences
        self._projector = FlowProjector(static, model.flow, *slab)
        self._time_differences = self._projector.changes

    def prepare(self, rows: int, window: RowWindow) -> None:
        """Allocate all that `step` will need for a state of so many `rows`."""
        for block, block_window in self._blocks(rows, window):
            held = range(rows)[block]
            for height in {len(held), len(held[block_window.own])} - {0}:
                self._projector.prepare(height)

    def initialize(self, state: State, window: RowWindow) -> None:
        """Compute the residual, the objective and the first duals of a starting volume.

        This is the dual half of an iteration with f̄ = f. With ρ = 2, the recursion for the
        residual sets it to A f̄ − g outright.
        """
        sizes = replace(self._sizes, relaxation=2.0)
        for rows, block_window in self._blocks(len(state.volume), window):
            extrapolated = state.volume[max(rows.start - 1, 0) :]
            misfit = self._update_data_dual(state[rows], block_window, state.volume[rows], sizes)
            variation = self._update_gradient_dual(state, rows, extrapolated, sizes)
            self._device.reduce_sums(self._sums, (state.squared_update[:0], misfit, variation))

    def step(
        self,
        state: State,
        window: RowWindow,
        primal_step_scale: float,
        dual_above: DeviceArray | None = None,
    ) -> None:
        """Do one iteration in place, with τ multiplied by `primal_step_scale`.

        `dual_above` is p of the slab's row before the state's first, unless that row is a halo.
        """
        device, dual, lag = self._device, state.gradient_dual, self._lag
        sizes = self._sizes.with_primal_scaled(primal_step_scale)
        for rows, block_window in self._blocks(len(state.volume), window):
            block = state[rows]
            extrapolated = self._extrapolated[lag : lag + rows.stop - rows.start]
            if rows.start:
                device.assign(self._extrapolated[:1], self._extrapolated[self._block_rows :])
            if rows.start or dual_above is None:
                dual_above = dual[max(rows.start - 1, 0) : rows.start]
            self._update_volume(block, block_window, dual_above, extrapolated, sizes)
            misfit = self._update_data_dual(block, block_window, extrapolated, sizes)
            extrapolated = self._extrapolated[0 if rows.start else lag :]
            variation = self._update_gradient_dual(state, rows, extrapolated, sizes)
            device.reduce_sums(self._sums, (block.squared_update, misfit, variation))

    def examine(self, state: State, window: RowWindow) -> tuple[DeviceArray, DeviceArray]:
        """The two arrays from which the flow is improved. Valid until the next call of any method.

        The first is the key frames plus their back-projected residual, for registration. The
        second is the derivative of each predicted view by its time, as spectra of the own rows.
        """
        device, rows = self._device, len(state.volume)
        key_frames, spectra = self._extrapolated[:rows], self._predicted[:rows]
        by_view = device.upload(-_RESIDUAL_GAIN * self._data_sizes.fbp_by_view)
        device.scale_spectra(state.residual, by_view, self._by_frequency, spectra)
        self._projector.adjoint(spectra, None, window.top, key_frames)
        device.add(key_frames, state.volume)
        self._projector.rates(state.volume, window, spectra[window.own])
        return key_frames, spectra[window.own]

    def _blocks(self, rows: int, window: RowWindow) -> Iterator[tuple[slice, RowWindow]]:
        """Each block's rows of the state, and its own window in the slab."""
        own = range(rows)[window.own]
        for first in range(0, rows, self._block_rows):
            ends = (max(end - first, 0) for end in (own.start, own.stop))
            yield (
                slice(first, min(first + self._block_rows, rows)),
                RowWindow(window.top + first, slice(*ends)),
            )

    def _update_volume(
        self,
        block: State,
        window: RowWindow,
        dual_above: DeviceArray,
        extrapolated: DeviceArray,
        sizes: StepSizes,
    ) -> None:
        """Update f in a block, and write its f̄ to `extrapolated`."""
        device, projector, dual = self._device, self._projector, block.gradient_dual
        sums, time_dual = self._update_sums[: len(dual)], self._time_differences[: len(dual)]
        if len(time_dual):  # D involves warps, so its adjoint is the projector's job
            device.extract_time_dual(
                dual_above, dual, projector.warped, self._disc, sizes, time_dual
            )
        projector.adjoint(block.data_dual, time_dual, window.top, extrapolated)
        device.update_volume(
            block.volume, extrapolated, projector.warped, dual_above, dual, self._disc, sizes, sums
        )

    def _update_data_dual(
        self, block: State, window: RowWindow, extrapolated: DeviceArray, sizes: StepSizes
    ) -> DeviceArray:
        """Update y in a block's own rows. Returns the totals that its partial sums belong in."""
        own = block[window.own]
        if rows := len(own.volume):
            predicted = self._predicted[:rows]
            self._projector.forward(extrapolated, window, predicted)
            self._device.update_data_dual(
                predicted,
                own.measured,
                own.residual,
                own.data_dual,
                self._by_view,
                self._by_frequency,
                self._weights,
                sizes,
                self._residual_sums[:rows],
            )
        return own.squared_residual

    def _update_gradient_dual(
        self, state: State, block: slice, extrapolated: DeviceArray, sizes: StepSizes
    ) -> DeviceArray:
        """Update p one row behind the `block`. Returns the totals that its partial sums belong in.

        `extrapolated` begins one row before the block, if the state has such a row. The last block
        also does the state's last row.
        """
        first = max(block.start - 1, 0)
        ready = state[first : block.stop - (block.stop < len(state.volume))]
        if rows := len(ready.volume):
            volume = state.volume[first : block.stop]
            self._device.update_gradient_dual(
                volume,
                extrapolated[: len(volume)],
                self._time_differences[: len(volume)],
                self._projector.warped,
                ready.gradient_dual,
                self._disc,
                sizes,
                self._tv_sums[:rows],
            )
        return ready.total_variation

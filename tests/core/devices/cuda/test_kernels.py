"""The CUDA kernels of the projector and the iteration, against the CPU's."""

import mmap

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import given as drawing
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from cupy_double import kernels
from rectv_core.devices.cuda import layout
from rectv_core.devices.cuda.layout import CENTER_THREADS, center_cells
from rectv_core.devices.cuda.source import OPTIONS, read_source
from rectv_core.devices.placement import backproject, start_resident
from rectv_core.numerics.flow.field import node_count
from rectv_core.numerics.projection.gridding import CELL_BITS, TAPS, Grid
from rectv_core.numerics.projection.projector import Projector
from rectv_core.numerics.projection.spectra import Geometry
from rectv_core.numerics.projection.unmeasured import REFILL_RELAXATION, UnmeasuredRays
from reference import relative_error

SLABS = [
    {},
    {"rows": 1, "frames": 1, "width": 3},  # the kernel reaches round the whole grid
    {"rows": 2, "frames": 19, "width": 9, "basis": "fourier"},
    {"rows": 3, "frames": 4, "width": 12, "basis": "cosine", "per_half_turn": 7.3},
    {"rows": 17, "frames": 2, "width": 21, "basis": "step", "per_half_turn": 50.7, "views": 110},
    {"rows": 16, "frames": 12, "width": 8, "basis": "step", "views": 6},  # frames with no view
    {"rows": 1, "frames": 2, "width": 100, "per_half_turn": 161.8, "views": 300},
]
FLOWS = [
    {"rise": 2.5, "frames": 5},
    {"rise": 0, "rows": 18, "width": 17},
    {"rise": 1, "rows": 1, "frames": 4, "width": 33},
]
CHANGES = [each | {"change": 0.2} for each in (*SLABS[:5], *FLOWS)]


def forward_and_adjoint(device, geometry, weights, rows):
    """f, g, A f and Aᵀ g, for noise f and g."""
    projector, rng = Projector(device, geometry, weights), np.random.default_rng(0)
    volume = rng.standard_normal(projector.volume_shape(rows), np.float32)
    spectra = rng.standard_normal(projector.spectra_shape(rows), np.float32)
    there, back = device.upload(spectra + 1), device.zeros(volume.shape)
    projector.forward(device.upload(volume), there)
    projector.adjoint(device.upload(spectra), back)
    return volume, spectra, device.download(there), device.download(back)


def iterated(device, slab_problem):
    """Every variable of the solver, and its sums, after a few steps."""
    solver, sums = start_resident(device, slab_problem), []
    for _ in range(4):
        solver.step()
        sums.append((solver.objective(), solver.update_norm()))
    rows = [solver.read_row(row) for row in range(solver.rows)]
    return [*np.transpose(sums), *(np.stack([row[name] for row in rows]) for name in rows[0])]


def disagreement(gpu, cpu, slab_problem):
    return np.max([*map(relative_error, iterated(gpu, slab_problem), iterated(cpu, slab_problem))])


@pytest.mark.parametrize("options", SLABS, ids=str)
def test_the_projector_is_the_cpu_s_and_its_adjoint_is_exact(gpus, cpu, slab, options):
    slab_problem = slab(**options)
    problem = slab_problem.geometry, slab_problem.weights, len(slab_problem.sinograms)
    volume, spectra, there, back = forward_and_adjoint(gpus[1], *problem)
    *_, cpu_there, cpu_back = forward_and_adjoint(cpu, *problem)
    assert relative_error(there, cpu_there) < 1e-5
    assert relative_error(back, cpu_back) < 1e-5
    gap = np.sum(there * spectra, dtype=float) - np.sum(volume * back, dtype=float)
    assert abs(gap) < 1e-6 * np.linalg.norm(there) * np.linalg.norm(spectra)


@pytest.mark.parametrize("batches", [1, 2])
@pytest.mark.parametrize("options", SLABS[2:6], ids=str)
def test_fewer_batches_in_each_launch_give_the_same(gpus, slab, monkeypatch, options, batches):
    given = slab(**options)
    problem = given.geometry, given.weights, len(given.sinograms) + 2
    *_, there, back = forward_and_adjoint(gpus[0], *problem)
    monkeypatch.setattr(layout.RadonLayout, "batches_at_once", lambda self, images: batches)
    *_, divided_there, divided_back = forward_and_adjoint(gpus[0], *problem)
    assert relative_error(divided_there, there) < 1e-6
    assert relative_error(divided_back, back) < 1e-6


def test_frames_that_no_view_takes_project_to_nothing(gpus, cpu, slab):
    given = slab()
    for device in cpu, gpus[0]:
        *_, there, back = forward_and_adjoint(device, given.geometry, 0 * given.weights, 2)
        assert np.count_nonzero(there) == np.count_nonzero(back) == 0


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@drawing(
    width=st.integers(2, 70),
    angles=st.lists(st.floats(-7, 7), min_size=1, max_size=30),
    rows=st.integers(1, 7),
    frames=st.integers(1, 6),
    density=st.floats(0.1, 1),
)
def test_any_angles_and_weights_are_projected_as_on_the_cpu(
    gpus, cpu, width, angles, rows, frames, density
):
    weights = np.random.default_rng(0).random((len(angles), frames))
    weights[1:] *= weights[1:] < density
    problem = Geometry(Grid(width), np.array(angles), width / 2), weights, rows
    found, expected = (forward_and_adjoint(each, *problem)[2:] for each in (gpus[0], cpu))
    assert np.max([*map(relative_error, found, expected)]) < 1e-5


def test_new_weights_take_two_uploads_and_a_step_few_launches(machine, open_gpu, slab):
    given = slab(rows=40, frames=6, views=60)
    projector = Projector(gpu := open_gpu(0), given.geometry, given.weights)
    projector.prepare(40)
    before, other = machine.counts.copy(), projector.reweighted(given.weights[::-1])
    other.prepare(40)
    counts = machine.counts - before
    assert (counts["allocations"], counts["host waits"]) == (2 * 2, 0)  # each is staged
    volume, spectra = gpu.zeros(other.volume_shape(40)), gpu.zeros(other.spectra_shape(40))
    other.forward(volume, spectra)
    other.adjoint(spectra, volume)
    assert (machine.counts - before)["launches on 0"] == 8  # for 15 batches


@pytest.mark.parametrize("width", [4, 15, 16, 54])
def test_the_search_for_spokes_misses_none_along_the_axes_or_round_the_ends(gpus, cpu, width):
    nearly = 0.09 / width  # so close to a half-turn that it folds to a negative angle
    for angles in [0], [np.pi - nearly], [np.pi - 2 * nearly], np.arange(8) * np.pi / 4, [0, 3.1]:
        geometry = Geometry(Grid(width), np.array(angles, float), width / 2)
        problem = geometry, np.ones((len(angles), 1)), 2
        found, expected = (forward_and_adjoint(each, *problem)[-1] for each in (gpus[0], cpu))
        assert relative_error(found, expected) < 1e-5


@pytest.mark.parametrize("options", SLABS + FLOWS + CHANGES, ids=str)
def test_every_variable_of_the_iteration_is_the_cpu_s(gpus, cpu, slab, options):
    assert disagreement(gpus[1], cpu, slab(**options)) < 1e-4


@pytest.fixture
def few_views(monkeypatch):
    """So that blocks of views begin and end within rows, and the last is short."""
    monkeypatch.setattr(layout, "_VIEW_BYTES_AT_ONCE", 300 * layout.view_bytes(Grid(9).period))


@pytest.mark.usefixtures("few_views")
@pytest.mark.parametrize("options", [{}, {"rows": 2, "width": 9, "views": 1027}], ids=str)
def test_filtered_backprojection_and_output_frames_are_the_cpu_s(gpus, cpu, slab, options):
    given = slab(**options)
    problem, width = (
        (given.geometry, given.sinograms, given.start, "ramp"),
        given.geometry.grid.width,
    )

    def images(device):
        holder, volume = backproject(device, *problem)
        assert holder is device
        return np.stack(device.compose(volume, np.array([0.5, 0, -2]), width - 4))

    assert relative_error(images(gpus[0]), images(cpu)) < 1e-5


@pytest.mark.usefixtures("few_views")
@pytest.mark.parametrize(("views", "masks"), [(30, 30), (1027, 1027), (1027, 1)])
def test_a_refill_moves_the_unmeasured_share_of_the_residual(gpus, cpu, slab, views, masks):
    given = slab(rows=5, width=9, views=views)
    geometry, sinograms = given.geometry, given.sinograms
    rays = np.random.default_rng(1).random((masks, sinograms.shape[2]), np.float32)
    moved = REFILL_RELAXATION * rays * sinograms
    for device in cpu, gpus[0]:
        measured, residual = (device.upload(geometry.to_spectra(k * sinograms)) for k in (2, 1))
        device.refill(UnmeasuredRays(geometry, rays), measured, residual)
        for found, expected in (measured, 2 * sinograms + moved), (residual, sinograms - moved):
            assert relative_error(device.download(found), geometry.to_spectra(expected)) < 1e-5


def test_only_the_first_refill_allocates_and_its_memory_goes_with_the_rays(machine, open_gpu, slab):
    given, gpu = slab(), open_gpu(0)
    spectra = [gpu.zeros(given.sinograms.shape) for _ in range(2)]
    used, unmeasured = machine.used[0], UnmeasuredRays(given.geometry, given.sinograms[0])
    gpu.refill(unmeasured, *spectra)
    before = machine.counts.copy()
    gpu.refill(unmeasured, *spectra)
    assert machine.counts - before == {"launches on 0": 3}
    del unmeasured
    assert machine.used[0] == used


@pytest.mark.parametrize("options", [{"frames": 19}, FLOWS[0], CHANGES[5]], ids=str)
def test_the_order_of_threads_changes_no_bit(machine, open_gpu, slab, options):
    """It would, if one thread wrote what another reads or writes."""
    forwards = iterated(open_gpu(0), slab(**options))
    machine.backwards = True
    np.testing.assert_equal(iterated(open_gpu(0), slab(**options)), forwards)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("p - components * frames * area", "p - components * area"),
        ("u.x - v.y, v.x + u.y", "u.x + v.y, v.x + u.y"),
        ("fan = asinf(REACH *", "fan = asinf(2 *"),
        ("SIDE = TAPS * 0.5f + 0.02f", "SIDE = TAPS * 0.45f"),
    ],
)
@pytest.mark.thorough
def test_a_planted_fault_is_seen(plant, open_gpu, cpu, slab, right, wrong):
    plant(right, wrong)
    assert not disagreement(open_gpu(0), cpu, slab(width=30)) < 1e-4


@pytest.mark.thorough
def test_a_planted_race_is_seen(machine, plant, open_gpu, slab):
    plant("if (mirror != line) grid[opposite]", "grid[opposite]")
    with pytest.raises(AssertionError):
        test_the_order_of_threads_changes_no_bit(machine, open_gpu, slab, {"frames": 19})


def sparse_arrays():
    """Makes arrays that have memory only where they are touched, and noise in their last rows."""
    rng = np.random.default_rng(0)

    def sparse(*shape, last=2, dtype=np.float32):
        # As much again before it, for where an index that has overflowed would point.
        size = np.dtype(dtype).itemsize * int(np.prod(shape))
        memory = mmap.mmap(-1, 2 * size, mmap.MAP_PRIVATE | getattr(mmap, "MAP_NORESERVE", 0x4000))
        array = np.frombuffer(memory, dtype, offset=size).reshape(shape)
        array[-last:] = rng.standard_normal(array[-last:].shape)
        return array

    return sparse


def last_image_after_steps(source, rows):
    """Run the threads of the last row of a slab, and then those of its last image."""
    frames, width, sparse = 2, 128, sparse_arrays()
    volume, extrapolated, time_differences = (sparse(rows, frames, width, width) for _ in range(3))
    dual, sums = sparse(rows, frames, 7, width, width, dtype=np.int16), sparse(rows, width)
    grid, last, warped = Grid(width), rows * frames - 1, np.int32([1, 0])
    library = kernels.build(source, OPTIONS)

    def run(name, blocks, *arguments):
        kernels.run(library, name, blocks, width, [*map(np.asarray, arguments)])

    row, sizes, halves = (
        range(rows - 1, rows),
        (frames, 7, width, width, rows),
        np.float32([0.5] * 6),
    )
    duals = dual, dual, *halves[:3], 0, *sizes
    run("update_volume", row, volume, extrapolated, warped, sums, *halves[:2], *duals)
    arrays = volume, extrapolated, time_differences, warped, dual, sums
    run("update_gradient_dual", row, *arrays, *halves, rows, *sizes)
    run("extract_time_dual", row, warped, time_differences, *duals)
    plane = np.zeros((8, grid.cells, grid.cells), np.complex64)
    tables, sizes = (np.int32([last] + [-1] * 15), grid.deapodization()), (width, grid.cells, 1)
    run("pad", range(grid.cells**2 // width), volume, *tables, plane, *sizes)
    run("crop", range(width), plane, *tables, extrapolated, *sizes)
    return [array[-1].copy() for array in (volume, extrapolated, time_differences, dual, sums)]


def last_row_after_following(source, rows):
    """Run the threads of a slab's last row, or plane of nodes, in each kernel of the flow."""
    width, rows, sparse = 128, rows + 7, sparse_arrays()  # so that the last row lies on a node
    depth, across, disc = node_count(rows), node_count(width), Grid(width).disc()
    library, half, found = kernels.build(source, OPTIONS), np.float32(0.5), []

    def run(name, threads, units, out, *arguments):
        """The `threads` of the last of so many `units`."""
        kernels.run(library, name, range(units - 1, units), threads, [*map(np.asarray, arguments)])
        found.append(out.copy())

    source, out = (sparse(rows, 2, width, width, last=8) for _ in range(2))
    nodes = sparse(4 * depth, across, across).reshape(4, depth, across, across)
    nodes[:, -3:] = np.random.default_rng(0).uniform(-1, 1, (4, 3, across, across))
    table, spare = np.float32([0, 1, 0, 0, 1, 3, 3, 3, half]), sparse(rows, 2, width, width, last=8)
    slab, row = (table, 1, nodes, disc, 0, rows, rows, width), (width**2, rows, out[-1])
    warp, plane = (*slab, rows), (width**2, depth, out[-1])
    run("shift_z", *plane, source, 2, out, *slab, depth)
    run("shift_y", *row, spare, 2, source, out, *warp)
    run("shift_x_adjoint", *row, source, out, *warp)
    run("shift_y_adjoint", *row, spare, 2, out, source, *warp)
    run("shift_z_adjoint", *plane, out, 2, source, *slab, depth)
    run("shift_x_and_mix", *row, source, out, 2, out, 2, 1, *warp)
    run("mix_adjoint", *row, out, source, 2, source, 2, 1, *warp)
    row, ramp = (2 * width**2, rows, out[-1]), np.arange(2 * width, dtype=np.float32)
    run("blur", *row, source, out, ramp, 2, 0, rows, 2 * width**2, out.size)
    each_from_the_one_before = (
        np.arange(rows, dtype=np.int32).clip(1) - 1,
        np.ones(rows, np.float32),
    )
    run(
        "resample",
        *row,
        source,
        *each_from_the_one_before,
        out,
        1,
        rows,
        rows,
        2 * width**2,
        out.size,
    )
    run("add", *row, out, source, out.size)
    run("scale_spectra", *row, source, ramp, ramp, out, rows, 2 * width, width)
    sums = sparse(15 * depth, across, across).reshape(15, depth, across, across)
    run(
        "sum_moments",
        across**2,
        depth,
        sums[:, -1],
        source,
        disc,
        sums,
        half,
        half,
        1,
        rows,
        2,
        width,
    )
    nodes, system = sparse(rows, 4, 1, 96, 96), sparse(rows, 15, 1, 96, 96)
    run("relax", 96 * 48, rows, nodes[-1], nodes, system, 2, 0, half, rows, 1, 96)
    return found


@pytest.mark.parametrize("fault", [False, True])
@pytest.mark.parametrize(
    ("run", "line"),
    [
        (last_image_after_steps, "const Index voxel = ((row * frames"),
        (last_row_after_following, "values = array + Index("),
    ],
)
def test_indices_reach_past_32_bits(compiler, run, line, fault):
    source = read_source()
    assert line in source
    if fault:
        source = source.replace(line, line.replace("Index", "int"))
    tall, short = (run(source, rows) for rows in (2**17 + 2, 2))
    assert all(map(np.array_equal, tall, short)) == (not fault)


@pytest.mark.parametrize(("width", "directions"), [(504, 300), (2016, 300), (1008, 2000)])
def test_no_thread_of_spread_gathers_many_times_the_usual_samples(width, directions):
    grid, cells = Grid(width), Grid(width).cells
    spokes = grid.spokes(np.arange(directions) * np.pi / directions) / 2**CELL_BITS
    positions = (2 * np.arange(grid.frequencies)[:, None, None] + 1) * spokes
    nearest = np.rint(np.concatenate([positions, -positions])).astype(int).reshape(-1, 2) % cells
    landed = np.bincount(nearest @ [cells, 1], minlength=cells**2).reshape(cells, cells)
    by_cell = uniform_filter(landed * float(TAPS**2), TAPS, mode="wrap")
    shared = np.abs(np.fft.fftfreq(cells, 1 / cells)) <= center_cells(cells)[0]
    by_thread = np.where(np.outer(shared, shared), by_cell / CENTER_THREADS, by_cell)
    assert by_thread.max() < 30 * by_cell.mean() < by_cell.max()

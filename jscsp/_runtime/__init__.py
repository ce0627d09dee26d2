"""How things run. The layers above import only what is listed here.

There are two engines. The portable one, in jax.numpy, defines the result of each operation and is
what a GPU or TPU runs. The native one, in C++, runs most operations faster on a CPU.
"""

from jscsp._runtime.bank import (
    FLOAT32_SCALE,
    Bank,
    Factor,
    Gaussian,
    Levels,
    Raw,
    level_bands,
    scale_class,
)
from jscsp._runtime.batches import (
    Batches,
    add_patches,
    cut_patches,
    numpy_or_jit,
    plan_batches,
    until_done,
)
from jscsp._runtime.boundary import MODES, extend, period, source_index
from jscsp._runtime.devices import by_device, fence, in_rounds, interruptible, runs_natively
from jscsp._runtime.filters import derivatives
from jscsp._runtime.fourier import Periods, Spectrum, convolve_by_fft, fft_length
from jscsp._runtime.maxima import (
    Held,
    Sites,
    find_maxima,
    hold_levels,
    maxima_of_stack,
    read_windows,
)
from jscsp._runtime.native.library import Engine, engine
from jscsp._runtime.operation import with_derivative
from jscsp._runtime.packing import pack_balls
from jscsp._runtime.points import Blend, read_points
from jscsp._runtime.portable.missing import any_in_boxes
from jscsp._runtime.programs import jit
from jscsp._runtime.sharding import Halo, Placement, over_shards, placement_of
from jscsp._runtime.sweeps import Fold, Static, fold_levels, map_levels, stack_levels, times
from jscsp._runtime.tables import (
    Shape,
    by_row,
    count_rows,
    is_transformed,
    joined,
    keep_rows,
    list_sites,
    map_rows,
    map_signals,
    on_engine,
    repeated,
    resized,
    rows_of,
    run_each,
    run_search,
    stacked,
    strongest,
)
from jscsp._runtime.taps import make_levels
from jscsp._runtime.tiles import Part, Span, Tile, cut_axis, every_tile, first_finds

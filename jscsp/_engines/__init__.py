"""How filters run. Each operation has a portable form in jax.numpy, which defines its result, and
a native one for the CPU; lowering chooses between them."""

from jscsp._engines.bank import (
    FLOAT32_SCALE,
    Bank,
    Factor,
    Gaussian,
    Levels,
    Raw,
    scale_class,
)
from jscsp._engines.boundary import MODES, extend, period, source_index
from jscsp._engines.devices import by_device, fence, in_rounds, likely_device, runs_natively
from jscsp._engines.filters import derivatives
from jscsp._engines.native.library import Engine, engine
from jscsp._engines.operation import Operation
from jscsp._engines.packing import pack_balls
from jscsp._engines.planar import convolve_plane, fft_length
from jscsp._engines.pointwise import Static, times
from jscsp._engines.sharding import Halo, Placement, over_shards, placement_of
from jscsp._engines.sites import Held, Sites, find_maxima, hold_levels, read_windows
from jscsp._engines.sweeps import Fold, fold_levels, map_levels, stack_levels
from jscsp._engines.tables import make_levels
from jscsp._engines.waiting import interruptible

__all__ = [
    "FLOAT32_SCALE",
    "MODES",
    "Bank",
    "Engine",
    "Factor",
    "Fold",
    "Gaussian",
    "Halo",
    "Held",
    "Levels",
    "Operation",
    "Placement",
    "Raw",
    "Sites",
    "Static",
    "by_device",
    "convolve_plane",
    "derivatives",
    "engine",
    "extend",
    "fence",
    "fft_length",
    "find_maxima",
    "fold_levels",
    "hold_levels",
    "in_rounds",
    "interruptible",
    "likely_device",
    "make_levels",
    "map_levels",
    "over_shards",
    "pack_balls",
    "period",
    "placement_of",
    "read_windows",
    "runs_natively",
    "scale_class",
    "source_index",
    "stack_levels",
    "times",
]

"""The noise of a signal at each scale and place, and the automatic threshold that rests on it."""

from jscsp._noise.gain import laplacian_gain, noise_gain
from jscsp._noise.maps import local_maximum, local_mean, map_of
from jscsp._noise.model import NoiseModel, fit_noise, gradient_noise
from jscsp._noise.padding import PaddingWarning, warn_of_padding
from jscsp._noise.probes import Probes, octave_scales, read_probes
from jscsp._noise.threshold import Choice, choose, clutter_cut, least_snr
from jscsp._noise.tuning import TUNING

__all__ = [
    "TUNING",
    "Choice",
    "NoiseModel",
    "PaddingWarning",
    "Probes",
    "choose",
    "clutter_cut",
    "fit_noise",
    "gradient_noise",
    "laplacian_gain",
    "least_snr",
    "local_maximum",
    "local_mean",
    "map_of",
    "noise_gain",
    "octave_scales",
    "read_probes",
    "warn_of_padding",
]

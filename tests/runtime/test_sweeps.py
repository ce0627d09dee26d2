"""Sweeps over several octaves, whose levels an accelerator gives bands of different widths."""

import re

import jax
import jax.export
import numpy as np
import pytest
from skimage import data

import jscsp
from tests import reference
from tests.reference import assert_near
from tests.runtime.switch import using

PHOTOGRAPH = data.camera()[100:190, 200:267].astype(np.float32)
OCTAVES = np.geomspace(1, 7, 6)


def test_the_switch_of_engines_reaches_the_lowering():
    for name, multiplies in (("portable", False), ("accelerator", True)):
        with using(name):
            text = jax.jit(lambda x: jscsp.scale_space(x, OCTAVES)).lower(PHOTOGRAPH).as_text()
        assert ("dot_general" in text) == multiplies


@pytest.mark.parametrize(("platform", "products"), [("cuda", 3), ("tpu", 6)])
def test_each_octave_has_products_of_its_own_depth(platform, products):
    sweep = jax.jit(lambda x: jscsp.scale_space(x, OCTAVES))
    image = jax.ShapeDtypeStruct((600, 600), np.float32)
    text = jax.export.export(sweep, platforms=[platform])(image).mlir_module()
    depths = re.findall(r"dot_general.*\(tensor<2x\d+x(\d+)xf32>", text)
    assert len(depths) == products
    assert len(set(depths)) == 3


@pytest.mark.parametrize("levels", [6, 45])
@pytest.mark.parametrize("mode", [("reflect", "wrap"), ("constant", "nearest")], ids="-".join)
def test_every_level_keeps_its_whole_kernel_and_its_own_reach(each_engine, levels, mode):
    sigmas, options = np.geomspace(1, 7, levels), {"mode": mode, "cval": 50}
    expected = [reference.derivative(PHOTOGRAPH, s, 0, **options) for s in sigmas]
    assert_near(jscsp.scale_space(PHOTOGRAPH, sigmas, **options), np.array(expected), 2e-6)
    x = PHOTOGRAPH.copy()
    x[45, 33] = np.nan
    spoilt = np.isnan(jscsp.scale_space(x, sigmas, **options)[:, :, 33]).sum(axis=1)
    assert (spoilt > 9 * sigmas).all()
    assert (spoilt < 21 * sigmas).all()

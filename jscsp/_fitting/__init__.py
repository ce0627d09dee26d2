"""Scales, positions and fluxes that are found by minimising a loss.

`solver` fits any model to patches, which `patches` cuts. Its public faces are `blobs`, `curves` and
`own_model`. `deblend` fits a whole `frame` at once, and `scale` minimises a user's loss. All use
`least_squares`, which knows no model.
"""

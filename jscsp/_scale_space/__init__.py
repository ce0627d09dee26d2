"""Section 2.2 of Lindeberg's paper: scale-normalised derivatives, features and scale selection.

Equation numbers are the paper's. Its scale parameter is the variance s = σ².

    the paper    jet        `Jet`, and the normalisation of derivatives (equation 22)
                 features   the four named features and their γ (equations 23, 24, 28, 29, 32, 33)
                 select     `select_scale` (equations 26, 27, 31, 35) and `select_from_stack`;
                            `estimate` says what is maximised, and `peaks` finds its maximum
    public maps  filters    `smooth`, `derivative`, `jet`
                 responses  `response`, `scale_space`
                 stacks     `feature_stack`, `structure_tensor`
                 orientation  `orientation`
    computing    grid       checks the shared options and the scales
                 plan       turns them into a request to `_runtime`, and runs it at one scale
                 sweep      runs a function of the jet at every scale
                 points     takes derivatives at single points
                 affine_kernels  makes the kernels of `jscsp.affine`, which are not separable
    support      algebra (small matrices), holes (masks), snapshot (users' own features)
"""

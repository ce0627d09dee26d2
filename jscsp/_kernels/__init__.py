"""The 1-D Gaussian kernels and their discretisations: section 2.1 of the paper.

"The paper", throughout jscsp, is Tony Lindeberg, "Approximation properties relative to continuous
scale space for hybrid discretisations of Gaussian derivative operators", Frontiers in Signal
Processing 4, 2025, doi:10.3389/frsip.2024.1447841. Its scale parameter s is our σ².

    equations    define                                 in
    1, 2         the Gaussian and its derivatives       gaussian.derivative
    4, 8         the sampled kernels                    gaussian.sampled, sampled_derivative
    5            the normalised sampled kernel          gaussian.normalised_sampled
    6, 9         the integrated kernels                 gaussian.integrated, integrated_derivative
    7            the discrete analogue                  gaussian.discrete_analogue
    11 to 15     central differences                    differences.difference
    10, 16, 17   differences of a smoothing kernel      methods.METHODS, kernel._by_definition
    18 to 21     the spread and its offset              jscsp.metrics
    25, 30, 34   the model blob, edge and ridge         jscsp.models
    36           the error of a selected scale          jscsp.metrics.selection_error

Each kernel is written once, for σ in samples. A JAX σ gives a differentiable kernel. A NumPy σ
gives the same kernel at once, where JAX would first compile it.
"""

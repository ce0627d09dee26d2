"""One-dimensional kernels: Bessel, continuous Gaussian, the table of methods, support."""

"""One-dimensional kernels: Bessel, continuous Gaussian, the table of methods, support.

Each is written once, against the namespace of its σ. A JAX array gives a differentiable kernel.
A NumPy one gives the same kernel at once, where JAX would first compile it.
"""

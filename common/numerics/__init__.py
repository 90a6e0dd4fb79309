"""Array types, the kernel compiler and the small solvers that kernels share."""

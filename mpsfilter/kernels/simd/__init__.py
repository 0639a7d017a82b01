"""SIMD registers, as numbers that kernels can compute with. No physics."""

"""Compiled loops on plain arrays, in a family for each shape of work.

Those are `batched`, `tabulated` and `large`. They are written in the numbers of `simd`, and are
translated by `compiler`.
"""

from mpsfilter.kernels.compiler.versions import blaming_numba

with blaming_numba(ImportError):
    from mpsfilter.kernels.simd import lanes  # noqa: F401 - it reaches furthest into numba

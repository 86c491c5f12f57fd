"""Compiled kernels. Callers validate; kernels hold no state and release the GIL."""

"""Functions of parameters and data that work under the caller's `jit`, `grad` and `vmap`."""

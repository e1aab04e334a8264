"""Compile, cache and run programs. The only user of JAX's unstable interfaces."""

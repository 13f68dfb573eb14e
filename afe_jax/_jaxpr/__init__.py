"""Reads traced functions. All that leans on JAX's internals is here."""

"""Tables of samples, and benchmarks of speed and memory: see docs/reference/benchmarks.md."""

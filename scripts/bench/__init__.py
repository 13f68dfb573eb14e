"""Tables of samples, and benchmarks of speed and memory. docs/benchmarks.md has the figures."""

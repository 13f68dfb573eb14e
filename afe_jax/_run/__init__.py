"""What runs a method: the compiled loop, the host loop, sweeps and their checkpoints."""

"""What runs an algorithm: the compiled loop, the host loop, studies, sweeps and their files."""

"""Short, complete programs: one for each way to bring your own samples."""

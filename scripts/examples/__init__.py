"""Short, complete programs: each a job with samples of its own."""

"""What only the width rests on. Any rule would do that uses past samples alone."""

"""What only the cost of a run rests on. Any plan that keeps to the caps is valid."""

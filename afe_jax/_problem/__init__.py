"""What a method is given, and what it reports: the arms, f, the goal and the progress."""

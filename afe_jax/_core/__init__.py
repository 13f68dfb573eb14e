"""What every algorithm shares: the arms, f and its structure, statistics, pytrees and checks."""

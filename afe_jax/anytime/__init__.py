"""The anytime algorithm. docs/derivation.md proves its interval, whatever planner/ does."""

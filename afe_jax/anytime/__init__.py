"""The anytime algorithm. docs/theory/derivation.md proves its interval, whatever planner/ does."""

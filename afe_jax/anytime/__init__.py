"""The anytime algorithm. docs/derivation.md proves its interval."""

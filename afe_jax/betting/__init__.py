"""The betting method. docs/theory/derivation.md proves it from these files, without `tuning/`."""

"""The betting method. docs/derivation.md proves it from the files here, without `tuning/`."""

"""What builds the docs and the notebooks, and checks the compiled programs."""

"""The bootstrap: an approximate interval for any f, from replays of the experiment."""

"""The one door for users' data and functions. Past it there are only arrays."""

"""A method of the user's own: the class to subclass, and what lets the drivers run it."""

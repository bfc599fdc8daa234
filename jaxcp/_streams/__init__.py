"""`Monitor`: a series that never ends."""

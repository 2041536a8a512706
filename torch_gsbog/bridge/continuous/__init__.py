"""The bridge of a problem in continuous time."""

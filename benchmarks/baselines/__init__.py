"""The methods that the paper compares with.

Each takes a `Problem` and returns a `Bridge`. So one piece of code scores them all, and one seed
gives them all the same starting particles and the same random numbers.
"""

"""A check of a solution that shares neither the solver's equations nor its estimator.

The representation formula solves the heat equation exactly in each body, so its error comes only from what it misses
at the surface. `defects` and `displacement` measure that. `mirror` turns it into degrees near the place where it
occurs, and `network` into the degrees by which it moves whole bodies.
"""

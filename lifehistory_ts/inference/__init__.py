"""This package gives bias corrections, intervals and inverted tests, on arrays and callables.

It knows none of the models. A "replicate" is a data set simulated from a fit or under a null, or
the estimate from one.
"""

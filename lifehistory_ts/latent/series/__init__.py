"""This package gives the likelihood and the true sizes of one series with normal errors.

Both come from the Kalman filter. The mathematics is in docs/methods/statespace.md.
"""

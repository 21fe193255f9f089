"""This package fits, tests and forecasts latent linear processes, on arrays.

The true size of a population is an autoregression about a mean path, and is counted with error.
Start with `protocols`, which says what the search, the test and the sampler ask of a likelihood.
`series` and `sites` each supply one. The package knows none of the model families.
"""

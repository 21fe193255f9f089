"""This package fits latent autoregressions at many sites, which share a part of their noise.

It also serves one series of whole counts, as the case of one site. `scheme` lays out the counts,
`gaussian` and `banded` solve the normal model, and `laplace` turns whole counts into that model.
`likelihood` puts those together for the search. `prediction` and `filtering` give the true sizes.
The mathematics is in docs/methods/sites.md.
"""

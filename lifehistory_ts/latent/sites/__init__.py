"""Latent autoregressions at many sites, with a shared yearly effect and any kind of count."""

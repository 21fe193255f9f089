"""The state-space models, whose counts are a latent linear process seen through census error.

The engine in `latent` fits them. This folder holds what they share, and a subfolder for each model.
"""

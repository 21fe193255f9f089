"""The state-space models, which `latent` fits: what they share, then a folder for each."""

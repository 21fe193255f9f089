"""The engine for latent linear processes, on arrays. It knows none of the families."""

"""What the models share whose counts are one hidden linear process, fitted by `latent`."""

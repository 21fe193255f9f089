"""What every model and result shares."""

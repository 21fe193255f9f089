"""Model classes and their results."""

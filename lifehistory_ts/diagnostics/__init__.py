"""Tests and descriptions that need no fitted model."""

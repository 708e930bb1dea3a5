"""The gridless method."""

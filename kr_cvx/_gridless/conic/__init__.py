"""The master that fits masses by a conic program. See docs/method/solving-models.md."""

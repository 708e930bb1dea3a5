"""Models that the master of a problem solves, if its loss is steered between the steps."""

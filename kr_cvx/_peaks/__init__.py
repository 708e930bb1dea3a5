"""Sums of peaks in any dimension: the engine under `fit` and `track`. See docs/code.md."""

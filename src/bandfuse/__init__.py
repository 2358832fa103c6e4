"""Pansharpening and hyperspectral fusion of whole scenes, with no settings to tune."""

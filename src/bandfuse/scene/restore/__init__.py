"""Denoising and inpainting, as jobs on a scene of ratio one."""

"""From the user's images to a finished output. `fuse.py` shows the whole way.

`reading` makes aligned scenes, `fitting.py` calibrates them and fits a method on a sample, and
`tiles` computes and writes the result. `judging` and `restore` are built from the same steps.
"""

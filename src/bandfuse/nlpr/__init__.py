"""The guided non-local patch regulariser, its solvers and its uses."""

"""From the user's images to aligned scenes: opening, surveying, grouping and aligning."""

"""The bootstrap and its calibrated intervals."""

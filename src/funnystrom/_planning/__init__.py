"""Every choice that affects only speed."""

"""Every choice that affects only speed. Choices rest on `_support.costs`, and take no products."""

"""The mathematics and statistics of each call: plans are evaluated here, and made elsewhere."""

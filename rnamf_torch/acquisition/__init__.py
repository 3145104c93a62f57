"""Cost-aware criteria for the next run, and `suggest`, which optimises them."""

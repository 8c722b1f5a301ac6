"""The regions that confine a sample."""

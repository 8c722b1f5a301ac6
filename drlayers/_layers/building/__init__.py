"""From a checked call to a `Program`."""

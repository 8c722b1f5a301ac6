"""The benchmark's cases, its peers and its timing."""

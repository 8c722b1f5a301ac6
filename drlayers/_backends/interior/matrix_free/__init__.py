"""The Newton step under a moment bound on many coordinates, where the Schur complement is too large to form."""

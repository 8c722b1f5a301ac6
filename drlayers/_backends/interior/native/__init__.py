"""The iteration in native code: its tensor operations are recorded once for a shape, and replayed in C++.

Each problem then runs by itself, in cache and without Python, and a batch is spread over threads.
"""

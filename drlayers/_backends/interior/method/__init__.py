"""The iteration: its Newton system, its predictor-corrector loop, and the backward rule."""

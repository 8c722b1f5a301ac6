"""Robust regression: the adversary may move the features, but not the labels."""

import torch

import drlayers as dr

torch.manual_seed(0)
FEATURES = 20
truth, features = torch.zeros(FEATURES), torch.randn(3000, FEATURES)
truth[:3] = 1
rows = torch.cat([features, features @ truth[:, None] + torch.randn(3000, 1)], 1)  # the label comes last
training, test = rows[:900].view(30, 30, -1), rows[900:]  # thirty data sets of thirty rows

# The absolute error is the larger of two pieces: coefficients·features − label, and its negative.
signs, columns = torch.tensor([1.0, -1.0])[:, None], torch.eye(FEATURES + 1)
error = dr.PiecewiseAffine(slope=signs[..., None] * columns[:, :-1], slope_offset=-signs * columns[-1])

# Moves that are measured in the max norm act as an ℓ1 penalty on the coefficients.
errors = {}
for name, ambiguity in {"plain": dr.Empirical(), "robust": dr.Wasserstein(0.15, norm=torch.inf, certain=-1)}.items():
    layer = dr.RobustDecision(ambiguity, error)
    errors[name] = layer.nominal_loss(layer(training), test).mean().item()
    print(f"The {name} fit has a mean absolute error of {errors[name]:.2f} on new rows.")

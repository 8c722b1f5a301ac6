"""What both executors of a tape are tested on."""

import torch
from helpers import normal, portfolio
from torch.nn.functional import pad

from drlayers._backends.interior.algebra import factor_definite
from drlayers._backends.interior.native import replay


def solved(name, samples, **options):
    samples = samples.clone().requires_grad_()
    solution = portfolio(name, **options).solve(samples, normal(samples.shape[-2]).exp())
    (gradient,) = torch.autograd.grad((solution.decision[..., 0] + solution.value).sum(), samples)
    return solution, gradient


def operations(a, b, c):
    square = a.bmm(a.mT) + 1e-3 * torch.eye(a.shape[1], dtype=a.dtype)
    root, (values, axes) = (
        factor_definite(square.clone()),
        torch.linalg.eigh(square - c.bmm(c.mT)),
    )
    picks = torch.arange(2 * a.shape[2]) % a.shape[2]
    padded = torch.cat([a, a[..., :1] * torch.nan], 2)
    return (
        *(a.bmm(b), b.mT.bmm(a.mT), c.baddbmm(a, b, beta=2, alpha=-3), c[:, :1].baddbmm(a, b), a.bmm(a.mT)),
        *((a * b[:, :, :1].mT).sum(1), (a / a[:, :1]).mean(2), a.mT[:, ::2].sum((1, 2)), a.norm(dim=1)),
        *(a.sqrt().amax(2), a.amin(1), a.sqrt().maximum(a), a.sqrt().nan_to_num(0.0, 0.0, 0.0), a.where(a > 0, -a)),
        *(
            root,
            torch.linalg.solve_triangular(root, c, upper=False),
            torch.linalg.solve_triangular(root.mT, c, upper=True),
            torch.linalg.solve_triangular(root, c[..., :1], upper=False),
            torch.linalg.solve_triangular(root.mT.contiguous().mT, c[..., :1], upper=False),
            torch.linalg.solve_triangular(root.contiguous().mT, c[..., :1], upper=True),
            # An inner product must not see the NaN that follows its row.
            *(padded[..., :-1].bmm(other[..., :-1].mT) for other in (padded, padded[:, :1])),
        ),
        *(
            values,
            (axes * values[:, None]).bmm(axes.mT),
            a.index_select(2, picks),
            a.index_add(2, picks, a.repeat(1, 1, 2)),
            *(a.addcmul(a, a.abs()), a.addcdiv(a, a + 9), a.lerp(a * a, a[:, :1]), a.minimum(a[..., :1])),
            *(a.where(a <= a[:, :1], 2 * a), a.where(a == a[:, :1], 2 * a), a.amax((1, 2))),
            torch.cat([a, c], 2).repeat(1, 2, 1),
            *(a**3, a**4, a.clamp(-0.5, 0.3), a.sgn(), (a / (a > 0)).nan_to_num(1.0, 2.0), a.sqrt().nan_to_num()),
            *((a / (a > 0)).isinf(), a.sqrt().isnan(), a != a[:, :1], (a * (a < 0)).any(1), (a < 1).all(2)),
            *(torch.stack([a, -a], 2), pad(a, (-1, 2, 1, 0), value=3.0), (a > 0).double(), a.diag_embed()),
            *(a.log(), (a * (a > 0)).log(), (1e-200 * a.abs()).log()),
        ),
    )


def assert_instructions_match_torch(executor):
    for rows, inner, columns in (
        (1, 1, 1),
        (1, 9, 3),
        (2, 1, 17),
        (7, 3, 1),
        (8, 16, 8),
        (13, 29, 23),
        (26, 5, 50),
        (7, 83, 2),
    ):
        given = normal(3, rows, inner), normal(3, inner, columns, seed=1), normal(3, rows, columns, seed=2)
        torch.testing.assert_close(replay.try_replay(executor, operations, *given), operations(*given), equal_nan=True)

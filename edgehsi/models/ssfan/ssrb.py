"""SSFAN's spectral-spatial recurrent block."""

import torch
from torch import Tensor, nn

NORM_EPSILON = 1e-5


def mix(weight: Tensor, x: Tensor, bias: Tensor | None = None) -> Tensor:
    """A linear layer on the first axis of (D, pixels, L)."""
    flat = x.reshape(int(x.shape[0]), -1)
    mixed = weight @ flat if bias is None else torch.addmm(bias[:, None], weight, flat)
    return mixed.reshape(int(weight.shape[0]), -1, int(x.shape[2]))


def token_mean(x: Tensor) -> Tensor:
    """(D, pixels, L) to (pixels, D). Here and below, means are products: those run far faster."""
    width, length = int(x.shape[0]), int(x.shape[2])
    return (x.new_full((1, length), 1 / length) @ x.reshape(-1, length).T).reshape(width, -1).T


class Ssrb(nn.Module):
    """The spectral-spatial recurrent block with SToken, and the LayerNorm in front of it.

    Tokens are laid out as (D, pixels, L): D is too short to be a fast innermost axis.
    """

    frozen_transfer: Tensor | None

    def __init__(self, width: int, length: int, gate_every_token: bool = False) -> None:
        super().__init__()
        self.gate_every_token = gate_every_token
        self.norm_scale = nn.Parameter(torch.ones(width, 1, 1))
        self.norm_shift = nn.Parameter(torch.zeros(width, 1, 1))
        self.to_b, self.to_c, self.to_delta, self.stoken = (
            nn.Linear(width, width) for _ in range(4)
        )
        self.stoken_bias = nn.Parameter(torch.zeros(width))
        self.delta0 = nn.Parameter(0.5 * torch.randn(width, 1, length))
        self.a0 = nn.Parameter(0.5 * torch.randn(width, 1, length))
        self.register_buffer("frozen_transfer", None)

    def transfer(self) -> Tensor:
        """Equations 9 and 11, solved: (D, L, L), how much of input j is left in state t.

        The decay can be negative, so this is a product and not a sum of logarithms.
        """
        decay = self.delta0 * self.a0
        later = torch.ones_like(decay[0].T @ decay[0], dtype=torch.bool).triu(1)
        return torch.where(later, decay, 1.0).cumprod(2).triu()

    def forward(self, tokens: Tensor) -> Tensor:
        width = int(tokens.shape[0])
        mean = tokens.new_full((1, width), 1 / width)
        centred = tokens - mix(mean, tokens)
        x = (
            centred / (mix(mean, centred * centred) + NORM_EPSILON).sqrt() * self.norm_scale
            + self.norm_shift
        )
        b = mix(self.to_b.weight, x, self.to_b.bias)  # equation 6
        c = mix(self.to_c.weight, x, self.to_c.bias)  # equation 7
        shift = self.to_delta.bias[:, None, None] + self.delta0
        delta = (mix(self.to_delta.weight, x) + shift).sigmoid()  # equation 8
        transfer = self.transfer() if self.frozen_transfer is None else self.frozen_transfer
        state = (delta * b * x) @ transfer  # equations 10 and 11
        gates = self.gate(token_mean(x)).T.unsqueeze(2)
        if not self.gate_every_token:  # it takes the class token's place, and the rest are squared
            gates = torch.cat([gates, x[:, :, 1:]], 2)
        return (c * state + gates * x) * x.sigmoid()  # equations 12 and 15

    def of_class_token(self, token: Tensor) -> tuple[Tensor, Tensor]:
        """The (D,) first token once normalised, and the state that it leaves."""
        scale, shift = self.norm_scale.flatten(), self.norm_shift.flatten()
        x = nn.functional.layer_norm(token, scale.shape, scale, shift, NORM_EPSILON)
        return x, (self.to_delta(x) + self.delta0[:, 0, 0]).sigmoid() * self.to_b(x) * x

    def gate(self, mean: Tensor) -> Tensor:
        """Equation 14, from the (pixels, D) mean of the normalised tokens."""
        return self.stoken(mean).relu().sigmoid() + self.stoken_bias

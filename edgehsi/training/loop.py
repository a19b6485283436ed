"""The optimisation loop that every model shares, and its checkpoints."""

import copy
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim.swa_utils import update_bn

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.safe_writing import staged_file
from edgehsi.formats.cubes.cube import reporting_damage
from edgehsi.models.network import Defaults
from edgehsi.progress import tracked
from edgehsi.training import losses

_WARM_UP = 0.3  # share of the schedule in which the rate rises, as in the one-cycle policy
_LABEL_SMOOTHING = 0.1  # the customary value
_NORM_BATCHES = 32  # enough to average batch norm's statistics, without a whole epoch


class Dataset(Protocol):
    """A source of training batches. Targets are class indices, or class probabilities."""

    def __len__(self) -> int: ...

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class Checkpoint:
    """Saves each epoch, so that training with the same `identity` can be resumed."""

    path: Path
    identity: str

    def load(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        with reporting_damage(self.path):
            state = torch.load(self.path, map_location="cpu", weights_only=True)
        if state.get("identity") != self.identity:
            raise InputError(
                f"{self.path}: was left by training with other data or settings. Repeat the "
                "original command with --resume, or start again with --force."
            )
        return state

    def save(self, state: dict[str, Any]) -> None:
        with staged_file(self.path) as stage:
            torch.save(state | {"identity": self.identity}, stage)


@dataclass(frozen=True)
class TrainingContext:
    """What one training needs besides its data: settings, seed, device and checkpoint."""

    settings: Defaults
    seed: int
    device: torch.device
    checkpoint: Checkpoint | None = None


def choose_device(name: str) -> torch.device:
    """A GPU where there is one, unless the recipe says otherwise."""
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("the recipe asks for 'device: cuda', but torch sees no GPU. Use 'auto'.")
    if name == "cpu" or not torch.cuda.is_available():
        return torch.device("cpu")
    torch.backends.cudnn.allow_tf32 = False  # its 10-bit mantissa would ruin the projection
    torch.backends.cudnn.deterministic = True
    return torch.device("cuda")


def fit(
    module: nn.Module,
    weights: Tensor,
    train: Dataset,
    validation: Dataset | None,
    context: TrainingContext,
) -> None:
    """Train `module` in place, and leave it on the CPU in evaluation mode.

    `weights` is (classes,): what each weighs in the loss, before any dynamic weighting.
    """
    settings = context.settings
    device = context.device
    module.to(device)
    optimiser = torch.optim.Adam(
        module.parameters(), settings.learning_rate, weight_decay=settings.weight_decay, fused=True
    )
    state: dict[str, Any] = {"epoch": 0, "weights": weights, "best": (-1.0, None)}
    if context.checkpoint and (saved := context.checkpoint.load()):
        state = saved
        module.load_state_dict(state["module"])
        optimiser.load_state_dict(state["optimiser"])
    # Even batches, so that batch norm never meets a last one of a single pixel.
    batches = max(1, min(math.ceil(len(train) / settings.batch_size), len(train) // 2))
    dynamic = settings.loss == "dynamic_cross_entropy"

    for epoch in tracked(range(state["epoch"], settings.epochs), "Training"):
        torch.manual_seed(context.seed * 100_003 + epoch)  # a resumed run draws the same numbers
        module.train()
        for step, indices in enumerate(torch.randperm(len(train)).tensor_split(batches)):
            optimiser.param_groups[0]["lr"] = _learning_rate(settings, epoch + step / batches)
            inputs, targets = (part.to(device) for part in train.batch(indices))
            loss = _loss(settings, module(inputs), targets, state["weights"].to(device))
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        if not loss.isfinite():
            raise EdgeHSIError(f"training diverged in epoch {epoch + 1}. Lower 'learning_rate'.")
        if validation and (dynamic or settings.keep == "best"):
            _validate(module, validation, weights, context, state)
        if context.checkpoint:
            state |= {"module": module.state_dict(), "optimiser": optimiser.state_dict()}
            context.checkpoint.save(state | {"epoch": epoch + 1})
    if state["best"][1]:
        module.load_state_dict(state["best"][1])
    else:
        # Batch norm's running averages lag the weights, far behind them after a short schedule.
        torch.manual_seed(context.seed)
        final = torch.randperm(len(train)).tensor_split(batches)[:_NORM_BATCHES]
        update_bn((train.batch(indices) for indices in final), module, device)
    module.cpu().eval()


def _validate(
    module: nn.Module,
    validation: Dataset,
    weights: Tensor,
    context: TrainingContext,
    state: dict[str, Any],
) -> None:
    """After an epoch, put in `state` the classes' dynamic weights, and the best model so far."""
    logits, targets = predict(module, validation, context.device)
    chosen = logits.argmax(1)
    if context.settings.loss == "dynamic_cross_entropy":
        state["weights"] = weights * losses.dynamic_weights(chosen, targets, len(weights))
    accuracy = (chosen == targets).float().mean().item()
    if context.settings.keep == "best" and accuracy >= state["best"][0]:
        state["best"] = (accuracy, copy.deepcopy(module.state_dict()))


@torch.no_grad()
def predict(module: nn.Module, examples: Dataset, device: torch.device) -> tuple[Tensor, Tensor]:
    """(pixels, classes) logits, and the targets."""
    module.to(device).eval()
    logits = []
    targets = []
    for indices in torch.arange(len(examples)).split(64):
        inputs, wanted = examples.batch(indices)
        logits.append(module(inputs.to(device)).cpu())
        targets.append(wanted)
    return torch.cat(logits), torch.cat(targets)


def _learning_rate(settings: Defaults, epoch: float) -> float:
    if settings.schedule == "step":
        return settings.learning_rate * 0.6 ** (epoch // 10)
    if settings.schedule == "constant":
        return settings.learning_rate
    done = epoch / settings.epochs
    if done < _WARM_UP:
        return settings.learning_rate * (0.04 + 0.96 * done / _WARM_UP)
    return settings.learning_rate * math.cos((done - _WARM_UP) / (1 - _WARM_UP) * math.pi / 2) ** 2


def _loss(settings: Defaults, logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    if targets.is_floating_point():
        return functional.cross_entropy(logits, targets)
    if settings.loss == "smoothed_cross_entropy":
        return functional.cross_entropy(logits, targets, label_smoothing=_LABEL_SMOOTHING)
    if settings.loss == "ngce_nce":
        return losses.ngce_nce(logits, targets)
    return losses.weighted_cross_entropy(logits, targets, weights)

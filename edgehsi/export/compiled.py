"""From a user's own patch classifier to its fastest step graph, with novelty beside it."""

import dataclasses
import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import helper
from torch import Tensor
from torch.nn import functional

from edgehsi.evaluation.timing import quickest_seconds
from edgehsi.export.step import novelty_graph
from edgehsi.formats.artefacts.manifest import Manifest, Sharing
from edgehsi.models.model import macs_per_pixel
from edgehsi.models.novelty import NoveltyModel
from edgehsi.runtime.backends.base import default_block
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from edgehsi.sharing.features import Features
from edgehsi.sharing.forms import Classifier, Form, compiled_forms, form_as_written
from edgehsi.sharing.graph import UnsupportedError

log = logging.getLogger(__name__)

CAMERA_PIXELS_PER_SECOND = 200_000  # a typical pushbroom camera
CAMERA_SAMPLES = 640  # and its width. A narrower cube is a crop, so lines are timed at no less

_TIMED_MACS = 2e10  # in one timed step; a heavier model is timed on part of a line
_FEWEST_TIMED_SAMPLES = 16


@dataclass(frozen=True)
class SharingResult(Sharing):
    """What was shared of a user's own model, and how fast it ran in ONNX Runtime on this machine.

    Attributes:
        lines_per_second: Of the bundle's graph, novelty included, on lines of `samples`.
        unshared_lines_per_second: Of the model on each whole patch, without novelty.
        times_too_slow: For a camera of 200,000 pixels a second. Under 1, it keeps up.
    """

    samples: int
    lines_per_second: float
    unshared_lines_per_second: float
    times_too_slow: float


class Compiler:
    """Compiles a classifier, and times its forms on real lines.

    Args:
        template: The bundle's manifest, but for what depends on the form.
        values: (lines, bands, samples), which are repeated to fill a step.
    """

    def __init__(
        self, classifier: Classifier, features: Features, template: Manifest, values: np.ndarray
    ) -> None:
        self._classifier = classifier
        self._features = features
        self._template = template
        self._values = values
        self._samples = max(CAMERA_SAMPLES, values.shape[2])
        self._unshared_rate = 0.0
        self._timed: list[tuple[Form, float]] = []

    def forms(self) -> Iterator[Form]:
        """The compiled forms, fastest first. Then the user's own nodes, if none of them will do."""
        reason = "a compiled form did not give the same answers"
        try:
            forms = compiled_forms(self._classifier, self._features)
            rates = [self.pixels_per_second(form) for form in forms]
        except UnsupportedError as error:
            reason = str(error)
        except Exception as error:  # ONNX Runtime's errors on a strange graph share no base
            reason = f"the compiler failed on it ({error})"
        else:
            self._unshared_rate = rates[-1]
            yield from (forms[n] for n in np.argsort(np.negative(rates), kind="stable"))
        yield form_as_written(self._classifier, self._features, reason)

    def manifest(self, form: Form) -> Manifest:
        return dataclasses.replace(
            self._template,
            macs_per_pixel=max(1, form.macs_per_pixel),
            lookahead_lines=self._features.reach,
            states=form.states,
            max_step_pixels=form.step_pixels,
            novelty=any(value.name == "novelty" for value in form.graph.graph.output),
            sharing=form.sharing,
            pad=self._features.pad,
            own_labels=self._classifier.has_labels,
        )

    def backend(self, form: Form, samples: int, block: int | None = None) -> OnnxRuntimeBackend:
        graph = form.graph.SerializeToString()
        return OnnxRuntimeBackend(
            self.manifest(form), graph, samples, block or default_block(samples)
        )

    def pixels_per_second(self, form: Form) -> float:
        """Each form is timed only once."""
        for timed, rate in self._timed:
            if timed is form:
                return rate
        self._timed.append((form, rate := self._time(form)))
        return rate

    def _time(self, form: Form) -> float:
        affordable = int(_TIMED_MACS / max(1, form.macs_per_pixel))
        samples = int(np.clip(affordable, _FEWEST_TIMED_SAMPLES, self._samples))
        block = int(np.clip(affordable // samples, 1, default_block(samples)))
        with self.backend(form, samples, block) as backend:
            lines, _, width = self._values.shape
            values = self._values[np.arange(backend.block) % lines][..., np.arange(samples) % width]
            step = np.ascontiguousarray(values), np.ones((backend.block, samples), np.float32)
            backend.step(*step)  # the first one allocates
            seconds = quickest_seconds(lambda: backend.step(*step))
        return backend.block * samples / seconds

    def result(self, form: Form) -> SharingResult:
        """The speed of the form that was chosen, with any novelty that has been put beside it."""
        rate = self.pixels_per_second(form)
        return SharingResult(
            **vars(form.sharing),
            samples=self._samples,
            lines_per_second=rate / self._samples,
            unshared_lines_per_second=(self._unshared_rate or rate) / self._samples,
            times_too_slow=CAMERA_PIXELS_PER_SECOND / rate,
        )


def with_novelty(form: Form, model: NoveltyModel, reach: int) -> Form:
    """The form with a novelty model's trunk beside its own."""
    novelty, novelty_states = novelty_graph(model, reach)
    joined = onnx.ModelProto()
    joined.CopyFrom(form.graph)
    shared_inputs = {value.name for value in joined.graph.input}
    joined.graph.input.extend(v for v in novelty.graph.input if v.name not in shared_inputs)
    joined.graph.output.extend(novelty.graph.output)
    joined.graph.node.extend(novelty.graph.node)
    joined.graph.initializer.extend(novelty.graph.initializer)
    states = (*form.states, *novelty_states)
    helper.set_model_props(joined, {"margins": str([state.margin for state in states])})
    macs = form.macs_per_pixel + _novelty_macs(model, reach)
    return dataclasses.replace(form, graph=joined, states=states, macs_per_pixel=macs)


def _novelty_macs(model: NoveltyModel, reach: int) -> int:
    def run(values: Tensor, valid: Tensor) -> Tensor:
        return model.trunk(functional.pad(model.projection(values, valid), [reach] * 4))

    return macs_per_pixel(run, model.projection.weight.shape[1])


def warn_if_too_slow(result: SharingResult, bundle: object, takes_tensorrt: bool) -> None:
    if result.times_too_slow > 1:
        gpu = "; or measure a GPU with edgehsi build --report" if takes_tensorrt else ""
        log.warning(
            f"on this CPU it is {result.times_too_slow:,.1f} times too slow for a camera of "
            f"{CAMERA_PIXELS_PER_SECOND:,} pixels a second. To fly it, teach a linenet with "
            f"edgehsi distill {bundle} CUBE --out RUN, and export that{gpu}."
        )

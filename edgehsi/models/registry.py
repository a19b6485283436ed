"""The models by name. A new one is a file and a line here."""

from typing import Any

from edgehsi.errors import InputError, suggest
from edgehsi.models.acas2f2n import Acas2f2n
from edgehsi.models.custom import CustomNetwork
from edgehsi.models.dessa import Dessa, DessaCropped
from edgehsi.models.linenet import LineNet
from edgehsi.models.model import Model
from edgehsi.models.network import Network, Projection
from edgehsi.models.pixel_layers import ShapeProjection
from edgehsi.models.ssarin import Ssarin
from edgehsi.models.ssarin_line import SsarinLine
from edgehsi.models.ssfan import Ssfan

NETWORKS: dict[str, type[Network]] = {
    "linenet": LineNet,
    "ssarin": Ssarin,
    "ssarin-line": SsarinLine,
    "ssfan": Ssfan,
    "dessa": Dessa,
    "acas2f2n": Acas2f2n,
}


def is_custom(name: str) -> bool:
    """Whether the name is of the form `package.module:Class`."""
    return ":" in name


def network_class(name: str) -> type[Network]:
    """The class behind a name. It imports none of the user's code."""
    if is_custom(name):
        return CustomNetwork
    if name not in NETWORKS:
        raise InputError(
            f"there is no model '{name}'. {suggest(name, NETWORKS)} "
            "Name your own as package.module:Class."
        )
    return NETWORKS[name]


def build_model(name: str, options: Any, bands: int, features: int, classes: int) -> Model:
    """An untrained model, with no novelty model. `options` is the network's `Options`."""
    factory: Any = network_class(name)
    if factory is Dessa and options.reading == "cropped":
        factory = DessaCropped
    extra = (name,) if is_custom(name) else ()
    network = factory(features, classes, options, *extra)
    if isinstance(network, LineNet):
        return Model(ShapeProjection(bands, network.design.brightness), network)
    if isinstance(network, SsarinLine):  # `Model.add_novelty` then gives it the fitted one
        return Model(ShapeProjection(bands, brightness=True), network)
    return Model(Projection(bands, features), network)

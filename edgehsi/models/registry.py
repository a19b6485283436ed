"""The models by name. A new one is a file and a line here."""

from typing import Any

from edgehsi.errors import InputError, suggest
from edgehsi.models.acas2f2n import Acas2f2n
from edgehsi.models.custom import Custom
from edgehsi.models.dessa import Dessa
from edgehsi.models.linenet import LineNet
from edgehsi.models.network import Model, Network, Projection
from edgehsi.models.ssarin import Ssarin
from edgehsi.models.ssfan import Ssfan

NETWORKS: dict[str, type[Network]] = {
    "linenet": LineNet,
    "ssarin": Ssarin,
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
        return Custom
    if name not in NETWORKS:
        raise InputError(
            f"there is no model '{name}'. {suggest(name, NETWORKS)} "
            "Name your own as package.module:Class."
        )
    return NETWORKS[name]


def build_model(name: str, options: Any, bands: int, features: int, classes: int) -> Model:
    """An untrained model. `options` is an instance of the network's `Options`."""
    factory: Any = network_class(name)
    extra = (name,) if is_custom(name) else ()
    return Model(Projection(bands, features), factory(features, classes, options, *extra))

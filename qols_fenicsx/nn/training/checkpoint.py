"""Checkpoints: a dict of tensors, numbers and strings, read without running any code.

Version 3 adds the model's "interface" to version 2.
"""

import copy
import dataclasses
import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..files import PathLike, write_whole
from ..geometry.patches import Patches
from ..geometry.shape import Shape
from ..networks.architectures import MLP, ResNet
from ..networks.kinks import Kinks
from ..networks.model import Model
from ..problems.interfaces import Interface, levels_of
from ..quadrature.rules import monte_carlo

FORMAT, VERSION = "qols_fenicsx.nn", 3
_NETWORKS = {"ResNet": ResNet, "MLP": MLP}


def describe(model: Model, shape: Shape, kinks: Kinks) -> dict[str, Any]:
    """What `load` needs to rebuild a model and its domain."""
    network = model.network
    built_in = type(network) in _NETWORKS.values()
    return {
        "network": type(network).__name__,
        "sizes": network.sizes if built_in else None,
        "fields": model.fields,
        "state": {name: tensor.cpu().clone() for name, tensor in model.state_dict().items()},
        "domain": dataclasses.asdict(shape),
        "interface": _describe_kinks(kinks, shape) if kinks.levels else None,
    }


def _describe_kinks(kinks: Kinks, shape: Shape) -> dict[str, Any]:
    """All but the code of the levels, and some inputs by which to know those again."""
    x = monte_carlo(shape.cells, 200, torch.Generator().manual_seed(0)).points
    return {"sizes": kinks.sizes, "scales": kinks.scales, "inputs": kinks.inputs(x)}


def _kinks(description: dict[str, Any], interface: Interface | None, path: PathLike) -> Kinks:
    """The interfaces of a model, from the level set functions that it was trained with."""
    saved, shape = description.get("interface"), _shape(description)
    if saved is None or shape is None:
        if interface is not None:
            raise ValueError(f"{path} was trained without an interface.")
        return Kinks()
    kinks = Kinks(levels_of(shape, interface), saved["sizes"], saved["scales"])
    if len(kinks.levels) != len(kinks.sizes) or not torch.allclose(
        kinks.inputs(saved["inputs"][:, : shape.dim]), saved["inputs"], rtol=1e-6, atol=1e-6
    ):
        raise ValueError(
            f"{path} does not hold the code of its interface. Pass the same interface= as the "
            "Problem had" + ("." if interface is None else ": this one has other values.")
        )
    return kinks


def _shape(description: dict[str, Any]) -> Shape | None:
    """The domain of a model. The files of earlier releases do not hold it."""
    if (domain := description.get("domain")) is None:
        return None
    return Shape(**domain | {part: Patches(**domain[part]) for part in ("cells", "faces")})


def built_in_network(description: dict[str, Any]) -> torch.nn.Module | None:
    """An untrained network of the architecture described, unless that is a user's own."""
    if description["sizes"] is None:
        return None
    with torch.random.fork_rng(devices=[]):
        return _NETWORKS[description["network"]](**description["sizes"])


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Write a checkpoint. An earlier one at the same path stays whole until this one is."""
    archive = io.BytesIO()
    # `read` needs the checksums, which a program may have turned off for files of its own.
    before = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        torch.save({"format": FORMAT, "version": VERSION, **content}, archive)
    finally:
        torch.serialization.set_crc32_options(before)
    write_whole(path, archive.getvalue())


def _verified(path: PathLike) -> io.BytesIO:
    """A new archive of the members of a file, each checked against its CRC.

    torch checks no CRC, and hands a file that does not begin as an archive to its legacy loader,
    even if it ends as one. So it never gets to see the file itself.
    """
    data, verified = Path(path).expanduser().read_bytes(), io.BytesIO()
    if not data.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path} is not a checkpoint of {FORMAT}: it is not a zip archive.")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(verified, "w") as target:
            for member in source.infolist():
                if member.compress_type != zipfile.ZIP_STORED:
                    raise zipfile.BadZipFile(f"{member.filename} is compressed")
                target.writestr(member.filename, source.read(member))
    except (zipfile.BadZipFile, EOFError, OverflowError, RuntimeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    verified.seek(0)
    return verified


def read(path: PathLike) -> dict[str, Any]:
    """Read a checkpoint, refusing anything but plain data in a known version of the format."""
    archive = _verified(path)
    try:
        content = torch.load(archive, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError) as error:
        raise ValueError(
            f"{path} is not a checkpoint of {FORMAT}: it is damaged, or holds more than "
            "tensors and plain data."
        ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a checkpoint of {FORMAT}.")
    if content.get("version") not in (1, 2, VERSION):
        raise ValueError(
            f"{path} has format version {content.get('version')}, and this release reads "
            f"versions up to {VERSION}. Upgrade qols_fenicsx."
        )
    if missing := {"model", "settings", "problem", "optimizer", "history"} - content.keys():
        raise ValueError(f"{path} is not a whole checkpoint: it has no {min(missing)}.")
    return _from_version_1(content) if content["version"] == 1 else content


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Add what version 2 holds more: an MLP's edges, AdamW's nodes, Gauss-Newton's last step.

    The cells of the adaptive rule are new too, but a run that has none makes them.
    """
    model = content["model"]
    if model["network"] == "MLP" and model["sizes"] is not None:
        model["sizes"]["edges"] = []
    if content["settings"]["optimizer"] == "AdamW":
        content["settings"]["nodes"] = 2
    else:
        content["optimizer"]["last_step"] = torch.zeros_like(content["optimizer"]["parameters"])
        del content["settings"]["points"]  # its default has changed, and it only starts a run
    return content | {"version": 2}


def load(
    path: PathLike, *, network: torch.nn.Module | None = None, interface: Interface | None = None
) -> Model:
    """Read the model in a checkpoint, on the CPU. No code from the file is run.

    Args:
        path: Written by `Result.save`, or by `train(checkpoint=...)`.
        network: If you trained your own network, one of the same architecture. It is copied.
        interface: If the problem had one, the same again.
    """
    saved = read(path)["model"]
    state = saved["state"]
    if network is not None:
        network = copy.deepcopy(network).cpu()
    elif (network := built_in_network(saved)) is None:
        raise ValueError(
            f"{path} holds the weights of a {saved['network']}, but not its code. "
            f"Pass network={saved['network']}(...)."
        )
    model = Model(
        network,
        len(state["centre"]),
        saved["fields"],
        _shape(saved),
        _kinks(saved, interface, path),
    )
    try:
        model.load_state_dict(state, assign=True)
    except RuntimeError as error:
        raise ValueError(f"network does not match the one in {path}: {error}") from error
    return model

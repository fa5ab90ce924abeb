"""Checkpoints: a dict of tensors, numbers and strings, read without running any code."""

import copy
import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from ..networks.architectures import MLP, ResNet
from ..networks.model import Model

FORMAT, VERSION = "qols_fenicsx.nn", 1
_NETWORKS = {"ResNet": ResNet, "MLP": MLP}

PathLike = str | os.PathLike[str]


def describe(model: Model) -> dict[str, Any]:
    """What `load` needs to rebuild a model."""
    network = model.network
    built_in = type(network) in _NETWORKS.values()
    return {
        "network": type(network).__name__,
        "sizes": network.sizes if built_in else None,
        "fields": model.fields,
        "state": {name: tensor.cpu().clone() for name, tensor in model.state_dict().items()},
    }


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Write a checkpoint. An earlier one at the same path stays whole until this one is."""
    partial = Path(f"{os.fspath(path)}.partial")
    # `read` needs the checksums, which a program may have turned off for files of its own.
    before = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        with partial.open("wb") as file:
            torch.save({"format": FORMAT, "version": VERSION, **content}, file)
    finally:
        torch.serialization.set_crc32_options(before)
    partial.replace(path)


def _verified(path: PathLike) -> io.BytesIO:
    """A new archive of the members of a file, each checked against its CRC.

    torch checks no CRC, and hands a file that does not begin as an archive to its legacy loader,
    even if it ends as one. So it never gets to see the file itself.
    """
    data, verified = Path(path).read_bytes(), io.BytesIO()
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
    if content["version"] != VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}, and this release reads version "
            f"{VERSION}. Upgrade qols_fenicsx."
        )
    return content


def load(path: PathLike, *, network: torch.nn.Module | None = None) -> Model:
    """Read the model in a checkpoint, on the CPU. No code from the file is run.

    Args:
        path: Written by `Result.save`, or by `train(checkpoint=...)`.
        network: If you trained your own network, one of the same architecture. It is copied.
    """
    saved = read(path)["model"]
    state = saved["state"]
    if network is not None:
        network = copy.deepcopy(network).cpu()
    elif saved["sizes"] is None:
        raise ValueError(
            f"{path} holds the weights of a {saved['network']}, but not its code. "
            f"Pass network={saved['network']}(...)."
        )
    else:
        with torch.random.fork_rng(devices=[]):
            network = _NETWORKS[saved["network"]](**saved["sizes"])
    model = Model(network, len(state["centre"]), saved["fields"])
    try:
        model.load_state_dict(state, assign=True)
    except RuntimeError as error:
        raise ValueError(f"network does not match the one in {path}: {error}") from error
    return model

import io
import os
import pickle
import zipfile

import numpy as np
import pytest
import torch

from qols_fenicsx import nn

pytestmark = pytest.mark.usefixtures("no_kernel")

QUICK = nn.AdamW(interior_points=200, boundary_points=100, test_steps=3)
L_SHAPE, SINGULAR = nn.examples.l_shape()
POINTS = torch.tensor([[-0.5, 0.5], [0.3, 0.2], [0.0, 0.0]], dtype=torch.float64)


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


@pytest.mark.parametrize("network", [tanh_network(), nn.MLP(2, 1, corners=[(0, 0)])])
def test_loading_other_networks(network, tmp_path):
    path, own = tmp_path / "run.pt", not isinstance(network, nn.MLP)
    result = nn.train(
        L_SHAPE, method="deep-ritz", optimizer=QUICK, epochs=2, network=network, checkpoint=path
    )
    if own:
        with pytest.raises(ValueError, match="Pass network=Sequential"):
            nn.load(path)
    assert torch.equal(
        nn.load(path, network=tanh_network() if own else None).u(POINTS), result.u(POINTS)
    )


def test_loading_runs_no_code_and_checks_the_format(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    path, content = tmp_path / "run.pt", {"format": "qols_fenicsx.nn", "version": 1}
    for write, message in [
        (lambda: torch.save(content | {"model": MakesFolder()}, path), "more than tensors"),
        (lambda: path.write_bytes(pickle.dumps(MakesFolder())), "not a checkpoint"),
        (lambda: torch.save({"weight": torch.ones(1)}, path), "not a checkpoint"),
        (lambda: torch.save(content | {"version": 4}, path), "format version 4"),
        (lambda: torch.save(content, path), "has no history"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            nn.load(path)
    assert not (tmp_path / "made").exists()


def save(path, method="pinn"):
    network = nn.MLP(2, 1, width=3, layers=1)
    options = dict(optimizer=QUICK, epochs=1, network=network, checkpoint=path)
    return nn.train(L_SHAPE, method=method, **options).model


def same(model, other):
    pairs = zip(model.state_dict().values(), other.state_dict().values(), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)


def test_a_damaged_weight_is_noticed(tmp_path):
    path = tmp_path / "run.pt"
    weights = save(path).network.layers[0].weight.detach().numpy().tobytes()
    data = bytearray(path.read_bytes())
    data[data.index(weights) + 6] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="damaged: Bad CRC"):
        nn.load(path)


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    path = tmp_path / "run.pt"
    model, data, refused = save(path), path.read_bytes(), 0
    positions = [*range(0, len(data), 193), *range(len(data) - 700, len(data), 7)]
    for position in positions:
        path.write_bytes(data[:position] + bytes([data[position] ^ 0x10]) + data[position + 1 :])
        try:
            loaded = nn.load(path)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
        else:
            assert same(loaded, model)
    assert refused > len(positions) / 3
    path.write_bytes(data[: len(data) // 2])
    with pytest.raises(ValueError, match="damaged"):
        nn.load(path)


def test_the_legacy_format_is_refused_even_if_it_ends_as_an_archive(tmp_path):
    path, legacy = tmp_path / "run.pt", io.BytesIO()
    save(path)
    torch.save(torch.load(path), legacy, _use_new_zipfile_serialization=False)
    path.write_bytes(legacy.getvalue() + path.read_bytes())
    assert zipfile.is_zipfile(path)
    with pytest.raises(ValueError, match="not a zip archive"):
        nn.load(path)


def test_checksums_are_written_even_if_the_program_turned_them_off(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        model = save(tmp_path / "run.pt")
        assert not torch.serialization.get_crc32_options()
    finally:
        torch.serialization.set_crc32_options(True)
    assert same(nn.load(tmp_path / "run.pt"), model)


def test_a_numpy_string_may_name_the_method(tmp_path):
    model = save(tmp_path / "run.pt", method=np.array(["pinn"])[0])
    assert same(nn.load(tmp_path / "run.pt"), model)

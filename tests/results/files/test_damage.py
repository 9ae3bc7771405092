"""A damaged file is refused, and never gives other numbers."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ctnpl_sm as ct
from tests.faults import GAME, SNAPSHOTS, reloaded, typed_fit

SAVED = Path(__file__).parents[1] / "saved"


def members(file):
    with zipfile.ZipFile(file) as archive:
        return {name: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}


def packed(arrays):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(name, "w") as member:
                np.save(member, array)
    file.seek(0)
    return file


@pytest.fixture(scope="module")
def saved():
    results, file = (
        ct.NPL(ct.SnapshotModel(SNAPSHOTS.assign(w=1 + SNAPSHOTS["market"] % 2), GAME, weights="w")).fit(),
        io.BytesIO(),
    )
    results.save(file)
    return results, file.getvalue()


def test_a_flipped_bit_is_refused_or_changes_nothing(saved):
    (results, content), rng, refused = saved, np.random.default_rng(0), 0
    for place, bit in zip(rng.integers(len(content), size=300), rng.integers(8, size=300), strict=True):
        damaged = bytearray(content)
        damaged[place] ^= 1 << bit
        try:
            loaded = ct.load(io.BytesIO(damaged))
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert loaded.model.loglike(loaded.params) == pytest.approx(results.model.loglike(results.params), abs=1e-9)
    assert refused > 200


def test_every_member_is_missed(saved):
    arrays = members(io.BytesIO(saved[1]))
    assert ct.load(packed(arrays)).llf == saved[0].llf
    for name, array in arrays.items():
        with pytest.raises(ValueError, match="damaged"):
            ct.load(packed({other: x for other, x in arrays.items() if other != name}))
        if array.size and array.dtype.kind == "f":
            with pytest.raises(ValueError, match="damaged"):
                ct.load(packed(arrays | {name: array + 1}))


@pytest.mark.parametrize("file", ["format1_snapshots.npz", "format2_snapshots.npz", "format2_features.npz"])
def test_an_older_file_with_an_index_out_of_range_is_refused(file):
    arrays = members(SAVED / file)
    indices = [
        name
        for name in arrays
        if re.search(r"(origin|target|market|seat|cause|decision|param|pattern|starts)\.npy", name)
    ]
    indices = [name for name in indices if arrays[name].dtype.kind == "i" and arrays[name].size]
    assert len(indices) > 7
    for name in indices:
        with pytest.raises(ValueError, match="damaged"):
            ct.load(packed(arrays | {name: arrays[name] + 2**20}))


def test_an_older_file_without_its_weights_is_refused():
    arrays = members(SAVED / "format2_features.npz")
    del arrays["panel/weight.npy"]
    with pytest.raises(ValueError, match="damaged.*weight"):
        ct.load(packed(arrays))


def test_without_the_rows_a_result_is_the_same_or_refused():
    results = typed_fit()
    bare, row = reloaded(results, remove_data=True), pd.DataFrame({"market": [0], "size": 2, "a": 1, "b": 0})
    with pytest.raises(ct.DataError, match="removed"):
        bare.predict(row)
    for call in (
        lambda fit: fit.predict(row.assign(type=1)),
        lambda fit: fit.hazards,
        lambda fit: fit.type_shares,
        lambda fit: fit.conf_int(method="summary"),
        lambda fit: fit.counterfactual({"entry.Intercept": -1.0}).paths([1], "sample"),
    ):
        pd.testing.assert_frame_equal(call(bare), call(results))

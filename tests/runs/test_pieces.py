"""How a record is cut up changes no number: online, in pieces, or after a kill."""

import shutil
import subprocess
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import clgdsl
from reference.systems import awkward
from support import EXAMPLES, WALK, command_after, compiled, example, run

SAMPLES = Path(__file__).parent.parent / "formats"


def test_online_and_infer_take_up_each_others_checkpoints(tmp_path):
    model, path = example("radar"), tmp_path / "state"
    data = model.simulate(700, dt=0.1)
    model.infer(data[:100], particles=50, checkpoint=path)
    online = model.online(particles=50, checkpoint=path)
    for row in data[100:600].to_dict("records"):
        online.update(row)
    online.save()
    rest, whole = model.infer(data, particles=50, checkpoint=path, skip_done=True), model.infer(data, particles=50)
    np.testing.assert_allclose(rest.mean, whole.mean[600:], rtol=1e-8)
    assert rest.summary["diagnostics"]["innovations"]["range"] == pytest.approx(
        whole.summary["diagnostics"]["innovations"]["range"]
    )


def test_a_bad_row_leaves_an_online_filter_as_it_was():
    model = compiled(WALK.replace("x, var = 3", "x / u, var = 3") + "time at; input u")
    good = [{"at": 1, "u": 1, "y": 2.0}, {"at": 2, "u": 2}, {"at": 3.5, "u": 1, "y": 0.5}]
    online = model.online()
    for row in good:
        for bad in ({"y": "x"}, {"y": np.inf}, {"u": None}, {"at": np.nan}, {"u": 0, "y": 1}):
            with pytest.raises(clgdsl.ClgError):
                online.update(row | bad)
        estimate = online.update(row)
        for bad, words in (
            (row | {"at": 0}, "backwards"),
            ({"at": 9, "u": 1, "yy": 1}, "lacks 'y'"),
            ([1], "must map"),
        ):
            with pytest.raises(clgdsl.DataError, match=words):
                online.update(bad)
    expected = model.infer(pd.DataFrame(good))
    np.testing.assert_allclose([estimate.mean, estimate.sd], [expected.mean[-1], expected.sd[-1]])
    assert online.summary["rows"] == 3 and online.loglik == pytest.approx(expected.loglik)


def test_online_takes_dates_and_warns_once():
    model = compiled(WALK.replace("0.5", "dt") + "time at in hours")
    data = pd.DataFrame({"at": pd.to_datetime(["2024-01-01 00:00", "2024-01-01 06:00"]), "y": [1.0, 90.0]})
    online = model.online(quantiles=[0.9], predictions=True)
    with pytest.warns(clgdsl.ClgWarning, match="row 2") as caught:
        rows = [dict(online.update(row)) for row in data.to_dict("records")]
    assert len(caught) == 1
    assert rows == model.infer(data, quantiles=[0.9], predictions=True).to_frame().to_dict("records")


@pytest.fixture
def begun(tmp_path):
    model = example("system_b")
    data = model.simulate(20)
    model.infer(data[:10], checkpoint=tmp_path / "state")
    return model, data, tmp_path / "state"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "mpf"}, "method='tf-adaptive', and this run has mpf"),
        ({"particles": 12}, "particles=1000"),
        ({"seed": 1}, "seed=0"),
        ({"params": {"q": 0.5}}, "q = 0.01"),
    ],
)
def test_a_mismatch_is_refused_and_the_file_untouched(options, words, begun):
    model, data, path = begun
    before = path.read_bytes()
    with pytest.raises(clgdsl.DataError, match=words):
        model.infer(data[10:], checkpoint=path, **options)
    assert path.read_bytes() == before


def test_only_the_meaning_of_the_model_and_the_rows_done_must_match(begun):
    model, data, path = begun
    with pytest.raises(clgdsl.DataError, match="different model"):
        clgdsl.compile(model.source.replace("0.5", "0.6")).infer(data[10:], checkpoint=path)
    for other, words in ((data.assign(direct=0.0), "differ from those"), (data[:5], "have only 5")):
        with pytest.raises(clgdsl.DataError, match=words):
            model.infer(other, checkpoint=path, skip_done=True)
    restyled = clgdsl.compile("# Tidied.\n" + model.source.replace(" = ", "=").replace("0.5", ".50"))
    np.testing.assert_array_equal(restyled.infer(data[10:], checkpoint=path).mean, model.infer(data).mean[10:])


def test_a_damaged_checkpoint_is_refused(begun):
    model, data, path = begun
    good = path.read_bytes()
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(path).namelist())
    for content in (b"", b"text", good[:-40], good[:9000] + bytes([good[9000] ^ 1]) + good[9001:]):
        path.write_bytes(content)
        with pytest.raises(clgdsl.DataError, match="damaged"):
            model.infer(data[10:], checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("checkpoint-*.zip")), ids=lambda path: path.stem)
def test_released_checkpoints_still_open(sample, tmp_path):
    """Each sample holds the first four rows. Later releases may draw other numbers, but not start elsewhere."""
    model, method = compiled(awkward.source), sample.stem.split("-", 2)[2]
    options = {} if method == "ekf" else {"particles": 300}
    shutil.copy(sample, tmp_path / "state")
    rest = model.infer(awkward.data, method, checkpoint=tmp_path / "state", skip_done=True, **options)
    whole = model.infer(awkward.data, method, **options)
    assert np.abs((rest.mean - whole.mean[4:]) / whole.sd[4:]).max() < (1e-9 if method == "ekf" else 0.4)
    assert rest.summary["rows"] == 6 and rest.loglik == pytest.approx(whole.loglik, abs=0.5)


@pytest.mark.parametrize("sample", sorted(SAMPLES.glob("fixes-*.zip")), ids=lambda path: path.stem)
def test_released_checkpoints_of_computed_columns_and_a_gate(sample, tmp_path):
    model, data = clgdsl.load(SAMPLES / "fixes.clg"), pd.read_csv(SAMPLES / "fixes.csv")
    options = {"gate": 5, "checkpoint": shutil.copy(sample, tmp_path), "skip_done": True}
    with pytest.raises(clgdsl.DataError, match="differ from those"):
        model.infer(data.assign(at=2 * data["at"]), **options)
    first, second, whole = model.infer(data[:9], **options), model.infer(data, **options), model.infer(data, gate=5)
    np.testing.assert_allclose(np.r_[first.mean, second.mean], whole.mean[6:], atol=1e-7)
    assert second.summary["diagnostics"]["gated"]["count"] == whole.summary["diagnostics"]["gated"]["count"] == 1


def test_the_default_goes_on_with_the_filter_that_wrote_the_checkpoint(tmp_path):
    model, path = compiled(awkward.source), shutil.copy(SAMPLES / "checkpoint-1-tf-guided.zip", tmp_path)
    rest = model.infer(awkward.data, particles=300, checkpoint=path, skip_done=True)
    assert (model.plan().method, rest.method, rest.summary["rows"]) == ("tf-adaptive", "tf-guided", 6)
    assert "a new run would use tf-adaptive" in rest.summary["notes"][0]


def test_a_killed_run_goes_on_with_no_row_lost_or_repeated(tmp_path):
    run("simulate", EXAMPLES / "system_b.clg", "--rows", 40_000, "-o", "data.csv", cwd=tmp_path)
    command = ["infer", str(EXAMPLES / "system_b.clg"), "data.csv", "--method", "tf-guided", "--particles", "2000"]
    run(*command, "-o", "whole.csv", cwd=tmp_path)
    command += ["-o", "out.csv", "--checkpoint", "state", "--skip-done"]
    size = (tmp_path / "whole.csv").stat().st_size
    saving_often = command_after("from clgdsl.runs import inference; inference.SECONDS_BETWEEN_CHECKPOINTS = 0.2")
    for share in (0, 0.3, 0.6, 0.8):
        process = subprocess.Popen([*saving_often, *command], cwd=tmp_path, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            if (tmp_path / "out.csv").exists() and (tmp_path / "out.csv").stat().st_size > share * size:
                process.kill()
            time.sleep(0.005)
        assert process.returncode == -9
    assert (tmp_path / "state").exists()
    for _ in range(2):
        run(*command, cwd=tmp_path)
        assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.parametrize("skip_done", [False, True])
def test_series_and_times_that_version_4_held_as_floats(tmp_path, skip_done):
    folder, ids = Path(__file__).parents[1] / "formats", ["7.0", "1.2345678901e+10"] * 3
    stamps = [1700000000.1, 1700000000.1, 1700000000.3, 1700000000.3, 1700000000.3, 1700000000.7]
    model, data = (
        clgdsl.load(folder / "floats.clg"),
        pd.DataFrame({"id": ids, "stamp": stamps, "y": [1, 5, 2, 6, 3, 7]}),
    )
    path = shutil.copy(folder / "floats-4.zip", tmp_path)
    rest = model.infer(data if skip_done else data[4:], by="id", checkpoint=path, skip_done=skip_done)
    np.testing.assert_allclose(rest.mean, model.infer(data, by="id").mean[4:], rtol=1e-6)

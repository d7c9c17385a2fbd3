"""Many series in one table, in one process and on Dask."""

import os
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import clgdsl
from clgdsl.options.groups import InferOptions
from clgdsl.runs.inference import Run
from clgdsl.runs.parallel.cluster import Cluster
from support import EXAMPLES, WALK, compiled, example, run


@pytest.fixture(scope="module")
def fleet():
    """Interleaved series of 1 to 300 rows."""
    lengths = {"007": 300, "b": 1, "c": 40, "d d": 150, "é": 7}
    parts = [example("system_b").simulate(rows, seed=rows).assign(unit=name) for name, rows in lengths.items()]
    return pd.concat(parts).sort_values("t", kind="stable").reset_index(drop=True)


@pytest.mark.parametrize("method", ["ekf", "tf-guided", "smooth"])
def test_a_series_depends_on_no_other(method, fleet):
    model = example("system_b")
    together = model.infer(fleet, method, by="unit").to_frame()
    assert together[["unit", "t"]].equals(fleet[["unit", "t"]])
    for name, rows in fleet.groupby("unit"):
        alone = model.infer(rows, method, by="unit").to_frame()
        assert alone.equals(together[together.unit == name].reset_index(drop=True))
    unnamed = model.infer(rows, method)
    assert np.abs((alone[model.states] - unnamed.mean) / unnamed.sd).max().max() < 0.2


def test_series_go_on_from_a_checkpoint(fleet, tmp_path):
    model = example("system_b")
    pieces = [
        model.infer(part, by="unit", checkpoint=tmp_path / "a").mean for part in (fleet[:3], fleet[3:99], fleet[99:])
    ]
    np.testing.assert_array_equal(np.vstack(pieces), model.infer(fleet, by="unit").mean)


def test_one_failure_is_named_and_the_others_are_kept(tmp_path):
    (tmp_path / "m.clg").write_text(WALK.replace("x, var = 3", "x / u, var = 3") + "input u")
    data = "id,u,y\na,1,2\nb,1,2\nb,0,2\na,1,3\nb,1,2\n"
    done = run("infer", "m.clg", "-", "--by", "id", "-o", "out.csv", status=1, input=data, cwd=tmp_path)
    assert "id 'b', row 2 (line 4" in done.stderr
    out = pd.read_csv(tmp_path / "out.csv")
    assert out.x.isna().tolist() == [False, False, True, False, True]
    np.testing.assert_allclose(out.x[out.id == "a"], compiled(WALK).infer({"y": [2, 3]}).mean[:, 0])


def test_fit_shares_parameters_unless_asked_to_fit_each():
    model = compiled("param r = 1\nstate { x = 0 }\ntransition { x' = x }\nmeasure { y ~ normal(x, var = r) }")
    data = {"id": list("ababa"), "y": [1, 4, -2, 2, 2]}
    assert model.fit(data, by="id").params["r"] == pytest.approx(29 / 5)
    each = model.fit(data, by="id", each=True)
    assert {name: fit.params["r"] for name, fit in each.items()} == pytest.approx({"a": 3, "b": 10})


def test_a_folder_of_parquet_files_on_a_local_cluster(fleet, tmp_path):
    (tmp_path / "logs").mkdir()
    for number, start in enumerate(range(0, len(fleet), 45)):
        fleet[start : start + 45].to_parquet(tmp_path / "logs" / f"part-{number}.parquet")
    run("infer", EXAMPLES / "system_b.clg", "logs", "--by", "unit", "--jobs", 2, "-o", "out.parquet", cwd=tmp_path)
    assert pd.read_parquet(tmp_path / "out.parquet").equals(example("system_b").infer(fleet, by="unit").to_frame())


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def cluster(tmp_path):
    address = free_address()
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], cwd=tmp_path, stderr=subprocess.DEVNULL)
        for role in (["scheduler", "--port", address.rpartition(":")[2]], worker, worker)
    ]
    try:
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_running_cluster_gives_the_same_result_even_if_a_worker_dies(cluster, fleet, monkeypatch):
    (address, worker), model = cluster, clgdsl.load(EXAMPLES / "system_b.clg")
    for method in ("tf-guided", "smooth"):
        expected = model.infer(fleet, method, by="unit")
        result = model.infer(fleet, method, by="unit", cluster=address)
        assert result.to_frame().equals(expected.to_frame()) and result.loglik == pytest.approx(expected.loglik)
    here, there = (model.compare("ekf", runs=30, cluster=where).results[0] for where in (None, address))
    assert here | {"seconds_per_row": 0} == there | {"seconds_per_row": 0}

    noisy = compiled("param r = 1 ~ gamma(2, rate = 1)\n" + WALK.replace("var = 3", "var = r"))
    data = {"id": list("abcabc"), "y": [1, 4, -2, 2, 2, 0]}
    here, there = (noisy.fit(data, by="id", cluster=where) for where in (None, address))
    assert there.params == pytest.approx(here.params, 1e-5) and not there.warnings
    here, there = (noisy.sample(data, by="id", chains=2, draws=50, cluster=where) for where in (None, address))
    assert here.to_frame().equals(there.to_frame())

    with monkeypatch.context() as patch, pytest.raises(clgdsl.OptionError, match=r"a worker has clgdsl .* this is 9"):
        patch.setattr(clgdsl, "__version__", "9")
        model.infer(fleet, by="unit", cluster=address)

    # The kill comes when the first share of the work is back, and the others are still out.
    many = pd.concat([fleet.assign(unit=fleet.unit + str(copy)) for copy in range(8)])
    survivor = Run(model._compiled, InferOptions(many, by="unit", cluster=address), progress=lambda rows: worker.kill())
    np.testing.assert_array_equal(
        survivor.gathered(list(survivor.estimates())).table.mean, model.infer(many, by="unit").mean
    )
    assert worker.wait(10) == -9


def test_an_address_that_does_not_answer(fleet):
    began = time.monotonic()
    with pytest.raises(clgdsl.OptionError, match="no Dask scheduler answers"):
        example("system_b").infer(fleet, by="unit", cluster=free_address())
    assert time.monotonic() - began < 25


def test_without_dask_the_message_says_what_to_install(fleet, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(clgdsl.OptionError, match=r"clgdsl\[dask\]"):
        example("system_b").infer(fleet, by="unit", jobs=2)


def test_local_workers_leave_the_environment_as_it_was(fleet):
    before = dict(os.environ)
    example("system_b").infer(fleet, "ekf", by="unit", jobs=1)
    assert dict(os.environ) == before


def test_a_clusters_threads_are_counted_and_another_python_is_refused(monkeypatch):
    with Client(
        n_workers=1,
        threads_per_worker=3,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as client:
        workers, versions = Cluster(client), client.get_versions()
        assert workers.count == 3
        next(iter(versions["workers"].values()))["host"]["python"] = "3.1.4.final.0"
        monkeypatch.setattr(client, "get_versions", lambda: versions)
        with pytest.raises(clgdsl.OptionError, match=r"has Python 3\.1, and this is 3\.\d+"):
            next(workers.map(print, [None], [None]))

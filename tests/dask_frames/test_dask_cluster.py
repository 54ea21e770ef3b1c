"""A real cluster of worker processes on the loopback interface."""

import json
import os
import signal
import socket
import threading
from concurrent.futures import Future

import dask.dataframe as dd
import pandas as pd
import pytest

import arpanel as ap
from arpanel._cli import main
from partitioned import (
    FRAMES,
    HELD,
    KEYS,
    MODEL,
    cut,
    in_files,
    numbered_panel,
    on_own_rows,
    panel,
    pieces,
    same_error,
    shuffled,
    with_figures,
)
from support import close

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, timeout=60) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


def bounded(call, seconds=180):
    outcome = Future()

    def work():
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome.result(seconds)


def on_workers(parts, before=lambda i, columns: None):
    """A frame that refuses to be read in this process."""
    ours = os.getpid()

    def read(i, columns=None):
        assert os.getpid() != ours
        before(i, columns)
        return parts[i] if columns is None else parts[i][columns]

    return dd.from_map(read, range(len(parts)), meta=parts[0].iloc[:0])


@pytest.mark.parametrize("order", [lambda data: data, shuffled])
def test_the_cluster_gives_the_local_bits(order, cluster):
    data = order(panel(holes=0.1))
    options = KEYS | {"cluster": "region"}
    local = ap.fit("y ~ np.log(w) + g", cut(data), **options)
    figures, effects = local.diagnostics().compute(), local.entity_effects
    with distributed.Client(cluster, timeout=60):
        result = bounded(lambda: ap.fit("y ~ np.log(w) + g", on_workers(pieces(data)), **options))
        assert result.to_dict() == local.to_dict()
        pd.testing.assert_frame_equal(bounded(result.diagnostics().compute), figures)
        close(bounded(result.resid.compute), figures.resid, 0)
        close(bounded(lambda: result.entity_effects), effects, 0)


@pytest.mark.parametrize("kind", ["repartitioned", "merged"])
def test_figures_land_on_their_rows(kind, client, tmp_path):
    frame = FRAMES[kind](in_files(numbered_panel(), tmp_path, 4))
    expected = ap.fit(MODEL, numbered_panel(), **HELD).diagnostics()
    result = bounded(lambda: ap.fit(MODEL, frame, **HELD))
    wider = with_figures(frame, result)[["row", "leverage", "dffits"]]
    on_own_rows(bounded(lambda: client.compute(wider).result()), expected)
    on_own_rows(bounded(lambda: result.augment().persist().compute()), expected)


def test_a_persisted_frame_and_its_errors(client):
    data = panel()
    frame = dd.from_pandas(data, npartitions=3).persist()
    close(
        bounded(lambda: ap.fit(MODEL, frame, **KEYS)).params,
        ap.fit(MODEL, data, **KEYS).params,
        1e-6,
    )
    assert "gap(s)" in bounded(lambda: same_error(data, frame, time_step=2))


@pytest.mark.parametrize("order", [lambda data: data, shuffled])
def test_a_worker_killed_in_the_pass_of_moments(order, client, tmp_path):
    data, marker = order(panel(60)), tmp_path / "killed"

    def die_once(i, columns):
        if i == 4 and "y" in columns and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    workers = set(client.run(os.getpid).values())
    result = bounded(lambda: ap.fit(MODEL, on_workers(pieces(data, 8), die_once), **KEYS))
    assert int(marker.read_text()) in workers
    assert result.to_dict() == bounded(lambda: ap.fit(MODEL, cut(data, 8), **KEYS)).to_dict()
    close(result.params, ap.fit(MODEL, data, **KEYS).params, 1e-6)


def test_the_command_takes_a_scheduler(cluster, tmp_path, capsys):
    dd.from_pandas(panel(), npartitions=3).to_parquet(tmp_path / "data")
    command = ["fit", str(tmp_path / "data"), MODEL, "--entity", "id", "--time", "t", "--json"]
    assert main([*command, "--diagnostics", str(tmp_path / "local.csv")]) == 0
    local, before = json.loads(capsys.readouterr().out), cluster.scheduler.n_tasks
    command += ["--diagnostics", str(tmp_path / "out.csv")]
    assert bounded(lambda: main([*command, "--scheduler", cluster.scheduler_address])) == 0
    assert json.loads(capsys.readouterr().out) == local
    assert cluster.scheduler.n_tasks > before
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()


def test_a_scheduler_that_does_not_answer(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("arpanel._cli.partitioned._CONNECT_SECONDS", 0.3)
    panel().to_parquet(path := tmp_path / "data.parquet")
    with socket.socket() as closed:  # bound, so that nothing else has the port, and not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert bounded(lambda: main(["fit", str(path), MODEL, "--scheduler", address])) == 2
    message = capsys.readouterr().err
    assert message.startswith("arpanel: error: No Dask scheduler answers")
    assert message.count("\n") == 1

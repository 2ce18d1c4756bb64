"""The limits of memory and of the indices. test_input.py tries each entry point."""

import sys

import numpy as np
import pytest

import fusedprox
from fusedprox._runtime._limits import cpu_quota, memory_limit

V1 = "sys/fs/cgroup/memory/{}memory.limit_in_bytes".format
V2 = "sys/fs/cgroup/{}memory.max".format


def write_groups(root, groups, files):
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "20000 100000"}, 1),
        (
            "3:cpu,cpuacct:/",
            {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"},
            4,
        ),
        (
            "3:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"},
            np.inf,
        ),
        ("", {}, np.inf),
    ],
)
def test_cpu_quotas(tmp_path, groups, files, expected):
    write_groups(tmp_path, groups, {f"sys/fs/cgroup/{k}": v for k, v in files.items()})
    assert cpu_quota(tmp_path) == expected


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no sysconf")
@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {V2(""): "1000\n"}, 1000),
        ("0::/a/b", {V2("a/b/"): "max\n", V2("a/"): "2000", V2("c/"): "5"}, 2000),
        ("0::/a/b", {V2("a/b/"): "1500", V2("a/"): "2000"}, 1500),
        ("5:cpu:/c\n4:memory:/a:b\n0::/", {V1("a:b/"): "3000", V1("c/"): "5"}, 3000),
        ("4:blkio,memory:/docker/not-mounted", {V1(""): "4000"}, 4000),
        ("4:memory:/", {V1(""): "9223372036854771712"}, None),
        ("0::/", {V2(""): "max"}, None),
        ("", {}, None),
    ],
)
def test_control_groups_lower_the_limit(tmp_path, groups, files, expected):
    physical = memory_limit(tmp_path)
    write_groups(tmp_path, groups, files)
    assert 2**26 < physical < 2**50
    assert memory_limit(tmp_path) == (expected or physical)


def test_an_operator_counts_its_workspace(monkeypatch):
    monkeypatch.setattr("fusedprox._data._validation.memory_limit", lambda: 2**28)
    with pytest.raises(ValueError, match=r"workspace would need 0\.5 GiB.*0\.2 GiB"):
        fusedprox.prox_tv_complete(np.broadcast_to(1.0, 10**7), 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: fusedprox.prox_tv1d(y, 1),
        lambda y: fusedprox.prox_tv_complete(y, 1),
        lambda y: fusedprox.prox_tv_grid(y, 1),
        lambda y: fusedprox.prox_tv_graph(y, [(0, 1)], 1),
        lambda y: fusedprox.prox_sorted_l1(y, y),
        lambda y: fusedprox.prox_group_l2(y, y, 1),
        lambda y: fusedprox.Graph(np.broadcast_to([0, 1], (len(y), 2))),
        lambda y: fusedprox.Graph.knn(y, 1),
        lambda y: fusedprox.Graph.chain(len(y)),
        fusedprox.cluster_tree,
        lambda y: fusedprox.clusterpath(y, 1),
        lambda y: fusedprox.tv_path(y[: 2**29]),
    ],
)
def test_the_index_width_holds_whatever_the_memory(monkeypatch, call):
    monkeypatch.setattr("fusedprox._data._validation.memory_limit", lambda: np.inf)
    with pytest.raises(ValueError, match=r"too many .*where the limit is"):
        call(np.broadcast_to(1.0, 2**31))

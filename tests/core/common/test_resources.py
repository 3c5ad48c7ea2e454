import math

import pytest

from rectv_core.common.resources import free_memory, processor_quota


def machine(root, membership, files):
    for name, text in {"../../../proc/self/cgroup": membership, **files}.items():
        path = (root / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    return root


def test_the_tightest_limit_of_nested_control_groups_counts(tmp_path):
    files = {
        "job/memory.max": "5000",
        "job/memory.current": "3000",
        "job/memory.stat": "anon 2500\ninactive_file 400",
        "job/cpu.max": "250000 100000",
        "job/step/memory.max": "max",
        "job/step/cpu.max": "max 100000",
    }
    root = machine(tmp_path, "0::/job/step", files)
    assert (free_memory(root), processor_quota(root)) == (2400, 2.5)


def test_a_container_sees_its_version_1_group_at_the_top(tmp_path):
    files = {
        "memory/memory.limit_in_bytes": "9000",
        "memory/memory.usage_in_bytes": "1000",
        "memory/memory.stat": "total_inactive_file 5",
        "cpu,cpuacct/cpu.cfs_quota_us": "50000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    }
    root = machine(tmp_path, "5:memory:/docker/a\n3:cpu,cpuacct:/docker/a", files)
    assert (free_memory(root), processor_quota(root)) == (8005, 0.5)


@pytest.mark.parametrize("membership", [None, "3:cpu:/"])
def test_without_limits_the_machine_counts(membership, tmp_path):
    if membership:
        machine(tmp_path, membership, {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1"})
    assert free_memory(tmp_path) > 1e7
    assert processor_quota(tmp_path) == math.inf

import pytest

from jaxchol._src.backend import cores

V1, V2 = "3:cpuset:/other\n2:cpu,cpuacct:/pod/job\n", "0::/pod/job\n"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        (V2, {"pod/job/cpu.max": "max 100000\n", "pod/cpu.max": "100000 50000\n"}, 2),
        (V2, {"pod/job/cpu.max": "10000 100000\n"}, 1),
        (V2, {"pod/job/cpu.max": "9900000 100000\n"}, 16),
        (V2, {"pod/job/cpu.max": "", "other/cpu.max": "100000 100000\n"}, 16),
        (V1, v1("cpu/pod/job", 400000), 4),
        (V1, v1("cpu", 200000), 2),
        (V1, v1("cpu/pod/job", -1) | v1("cpu/other", 100000), 16),
        (None, {}, 16),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.usable_cores(tmp_path) == expected
